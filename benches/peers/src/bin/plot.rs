//! Reads the benchmark's tables, as it prints them or as the performance page has them, and prints an SVG
//! of Tierstone's ratios to the best peer. Arguments choose the tables, by how their titles start.

const WIDTH: f64 = 760.0;
const LINE: f64 = 20.0;

/// Where a tie is, and how far from it each doubling.
const TIE: f64 = 320.0;
const DOUBLING: f64 = 56.0;

/// The columns that are drawn, with names for a reader who has not seen the tables.
const DRAWN: [(&str, &str); 8] = [
    ("load", "Load"),
    ("W", "Updates"),
    ("A", "Half updates"),
    ("B", "5% updates"),
    ("C", "Reads"),
    ("C after", "Reads, after updates"),
    ("E", "Short scans"),
    ("E after", "Short scans, after updates"),
];

/// A table's lines, each as its cells. The first has the columns' names.
struct Table<'a> {
    title: &'a str,
    lines: Vec<Vec<&'a str>>,
}

/// The first table after each heading.
fn tables(text: &str) -> Vec<Table<'_>> {
    let (mut tables, mut is_open) = (Vec::new(), false);
    for line in text.lines() {
        let printed = line.strip_suffix(", in thousands of operations a second");
        if let Some(title) = line.strip_prefix("## ").or(printed) {
            tables.push(Table { title, lines: Vec::new() });
            is_open = true;
        } else if let Some(table) = tables.last_mut().filter(|_| is_open) {
            match line.strip_prefix('|') {
                Some(cells) => table.lines.push(cells.split('|').map(str::trim).collect()),
                None => is_open = table.lines.is_empty(),
            }
        }
    }
    tables
}

impl Table<'_> {
    /// The ratio of the row `own`, which is in `group`, to the best peer, and that peer's name.
    fn standing(&self, own: &[&str], group: &str, column: &str) -> Option<(f64, &str)> {
        let at = self.lines[0].iter().position(|&name| name == column)?;
        let peers = self.lines.iter().filter_map(|row| {
            let (its_group, engine) = row[0].split_once(": ").unwrap_or(("", row[0]));
            let is_peer = [group, "no tier"].contains(&its_group) && !engine.contains("Tierstone");
            Some((row[at].parse::<f64>().ok().filter(|_| is_peer)?, engine))
        });
        let (best, peer) = peers.max_by(|a, b| a.0.total_cmp(&b.0))?;
        Some((own[at].parse::<f64>().ok()? / best, peer))
    }
}

fn x_of(ratio: f64) -> f64 {
    TIE + DOUBLING * ratio.log2().clamp(-2.0, 5.3)
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!("<text x='{x:.0}' y='{y:.0}' {attributes}>{words}</text>\n")
}

fn bar(y: f64, label: &str, (ratio, peer): (f64, &str)) -> String {
    let (x, colour) = (x_of(ratio), if ratio < 1.0 { "#d55e00" } else { "#0072b2" });
    let (left, width, top) = (x.min(TIE), (x - TIE).abs(), y - 12.0);
    format!("<rect x='{left:.0}' y='{top}' width='{width:.0}' height='14' fill='{colour}'/>\n")
        + &text(24.0, y, "", label)
        + &text(x.max(TIE) + 6.0, y, "", &format!("{ratio:.1}× {peer}"))
}

fn draw(tables: &[Table]) -> String {
    let heading =
        "Tierstone's rate, as a multiple of the fastest other engine's. Higher is better.";
    let (mut body, mut y) = (text(12.0, LINE, "", heading), LINE);
    for (table, own) in tables.iter().flat_map(|it| it.lines.iter().map(move |row| (it, row))) {
        let Some(group) = own[0].strip_suffix("Tierstone") else { continue };
        let group = group.trim_end_matches(": ");
        let title = [table.title, group].join(if group.is_empty() { "" } else { ", " });
        y += 1.5 * LINE;
        body += &text(12.0, y, "font-weight='bold'", &title);
        let top = y + 6.0;
        for (column, label) in DRAWN {
            if let Some(standing) = table.standing(own, group, column) {
                y += LINE;
                body += &bar(y, label, standing);
            }
        }
        body += &format!("<path d='M{TIE} {top}V{}' stroke='black'/>\n", y + 5.0);
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {}' width='{WIDTH}' \
         font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n",
        y + LINE
    )
}

fn main() {
    let wanted = Vec::from_iter(std::env::args().skip(1));
    let input = std::io::read_to_string(std::io::stdin()).expect("text on the standard input");
    let mut tables = tables(&input);
    tables.retain(|it| wanted.is_empty() || wanted.iter().any(|start| it.title.starts_with(start)));
    print!("{}", draw(&tables));
}
