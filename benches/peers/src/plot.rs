//! Tierstone's ratios to the best peer, as bars on a logarithmic scale that start at a tie.

use crate::table::{Standing, Table};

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

fn x_of(ratio: f64) -> f64 {
    TIE + DOUBLING * ratio.log2().clamp(-2.0, 5.3)
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!("<text x='{x:.0}' y='{y:.0}' {attributes}>{words}</text>\n")
}

fn bar(y: f64, label: &str, &Standing { ratio, peer, .. }: &Standing) -> String {
    let (x, colour) = (x_of(ratio), if ratio < 1.0 { "#d55e00" } else { "#0072b2" });
    let (left, width, top) = (x.min(TIE), (x - TIE).abs(), y - 12.0);
    format!("<rect x='{left:.0}' y='{top}' width='{width:.0}' height='14' fill='{colour}'/>\n")
        + &text(24.0, y, "", label)
        + &text(x.max(TIE) + 6.0, y, "", &format!("{ratio:.1}× {peer}"))
}

pub fn draw(tables: &[Table]) -> String {
    let heading =
        "Tierstone's rate, as a multiple of the fastest other engine's. Higher is better.";
    let (mut body, mut y) = (text(12.0, LINE, "", heading), LINE);
    for (title, standings) in tables.iter().flat_map(Table::standings) {
        y += 1.5 * LINE;
        body += &text(12.0, y, "font-weight='bold'", &title);
        let top = y + 6.0;
        for (name, label) in DRAWN {
            if let Some(standing) = standings.iter().find(|standing| standing.name == name) {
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
