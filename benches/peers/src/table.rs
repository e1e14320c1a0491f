//! Medians over the rounds, and Tierstone's ratio to the best peer, as Markdown.

const OWN: &str = "Tierstone";

#[derive(Clone, Copy)]
pub enum Column {
    /// Thousands of operations a second: more is better.
    Rate(&'static str),
    /// Less is better.
    Cost(&'static str),
}

/// One of Tierstone's rates, as a multiple of the best peer's.
pub struct Standing<'a> {
    pub name: &'static str,
    pub ratio: f64,
    pub peer: &'a str,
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
            if self.ratio(&group[0], 0).is_some() {
                self.line(group[0].group, "**Tierstone ÷ best peer**", |i, _| {
                    format!("**{:.2}**", self.ratio(&group[0], i).expect("it has peers").0)
                });
            }
        }
    }

    /// If `own` is Tierstone's row and has peers, its ratio to the best of them, and that one's name.
    fn ratio(&self, own: &Row, column: usize) -> Option<(f64, &str)> {
        // A peer may do without a tier, if it is faster that way.
        let is_peer = |row: &&Row| row.engine != OWN && [own.group, "no tier"].contains(&row.group);
        let sign = if let Column::Rate(_) = self.columns[column] { 1.0 } else { -1.0 };
        let merit = |row: &Row| sign * row.median(column);
        let peers = self.rows.iter().filter(|_| own.engine == OWN).filter(is_peer);
        let best = peers.max_by(|a, b| merit(a).total_cmp(&merit(b)))?;
        Some((own.median(column) / best.median(column), &best.engine))
    }

    /// For each of Tierstone's rows, a title and the ratios of its rates.
    pub fn standings<'a>(&'a self) -> impl Iterator<Item = (String, Vec<Standing<'a>>)> {
        let standing = |own, (i, column): (usize, &Column)| {
            let (&Column::Rate(name), (ratio, peer)) = (column, self.ratio(own, i)?) else {
                return None;
            };
            Some(Standing { name, ratio, peer })
        };
        let of_row = move |own: &'a Row| {
            let all = self.columns.iter().enumerate().filter_map(|it| standing(own, it));
            let comma = if own.group.is_empty() { "" } else { ", " };
            (format!("{}{comma}{}", self.title, own.group), Vec::from_iter(all))
        };
        self.rows.iter().map(of_row).filter(|(_, standings)| !standings.is_empty())
    }
}
