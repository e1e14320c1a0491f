//! Medians over the rounds, and Tierstone's ratio to the best peer, as Markdown.

#[derive(Clone, Copy)]
pub enum Column {
    /// Thousands of operations a second: more is better.
    Rate(&'static str),
    /// Less is better.
    Cost(&'static str),
}

struct Row {
    group: &'static str,
    engine: String,
    rounds: Vec<Vec<f64>>,
}

impl Row {
    fn median(&self, column: usize) -> f64 {
        let mut figures: Vec<f64> = self.rounds.iter().map(|round| round[column]).collect();
        figures.sort_by(f64::total_cmp);
        figures[(figures.len() - 1) / 2].midpoint(figures[figures.len() / 2])
    }
}

pub struct Table {
    title: &'static str,
    columns: Vec<Column>,
    rows: Vec<Row>,
}

impl Table {
    pub fn new(title: &'static str, columns: Vec<Column>) -> Self {
        Self { title, columns, rows: Vec::new() }
    }

    pub fn add(&mut self, group: &'static str, engine: String, figures: Vec<f64>) {
        match self.rows.iter_mut().find(|row| row.group == group && row.engine == engine) {
            Some(row) => row.rounds.push(figures),
            None => self.rows.push(Row { group, engine, rounds: vec![figures] }),
        }
    }

    fn line(&self, group: &str, label: &str, cell: impl Fn(usize, Column) -> String) {
        let cells: Vec<String> =
            self.columns.iter().enumerate().map(|(i, &column)| cell(i, column)).collect();
        let label = if group.is_empty() { label.to_owned() } else { format!("{group}: {label}") };
        println!("| {label} | {} |", cells.join(" | "));
    }

    pub fn print(&self) {
        println!("\n{}, in thousands of operations a second\n", self.title);
        self.line("", "", |_, (Column::Rate(name) | Column::Cost(name))| name.into());
        self.line("", "---", |_, _| "--:".into());
        for group in self.rows.chunk_by(|a, b| a.group == b.group) {
            for row in group {
                self.line(row.group, &row.engine, |i, _| {
                    format!("{:.*}", usize::from(row.median(i) < 100.0), row.median(i))
                });
            }
            // A peer may do without a tier, if it is faster that way.
            let is_peer = |row: &&Row| {
                row.engine != "Tierstone" && [group[0].group, "no tier"].contains(&row.group)
            };
            let peers: Vec<&Row> = self.rows.iter().filter(is_peer).collect();
            if group[0].engine == "Tierstone" && !peers.is_empty() {
                self.line(group[0].group, "**Tierstone ÷ best peer**", |i, column| {
                    let better = if let Column::Rate(_) = column { f64::max } else { f64::min };
                    let best = peers
                        .iter()
                        .map(|row| row.median(i))
                        .reduce(better)
                        .expect("there are peers");
                    format!("**{:.2}**", group[0].median(i) / best)
                });
            }
        }
    }
}
