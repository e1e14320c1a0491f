//! The elements that a graph is drawn with. No other file writes SVG.

use std::fmt::{self, Formatter};

use crate::report::html::Text;

/// The page's own width.
pub const WIDTH: f64 = 880.0;

pub fn open(f: &mut Formatter, height: f64, title: &str) -> fmt::Result {
    let title = Text(title);
    write!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" "#)?;
    write!(f, r#"role="img" aria-label="{title}" "#)?;
    writeln!(f, r##"font-family="sans-serif" font-size="12" fill="#444">"##)
}

pub fn close(f: &mut Formatter) -> fmt::Result {
    writeln!(f, "</svg>")
}

/// A white background, with the title at its top.
pub fn sheet(f: &mut Formatter, height: f64, title: &str) -> fmt::Result {
    writeln!(f, r#"<rect width="{WIDTH}" height="{height}" fill="white"/>"#)?;
    writeln!(f, r#"<text x="12" y="22" font-size="15" font-weight="bold">{}</text>"#, Text(title))
}

/// Words, centred on `y`.
pub fn text(f: &mut Formatter, (x, y): (f64, f64), anchor: &str, words: &str) -> fmt::Result {
    let words = Text(words);
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" dy="4" text-anchor="{anchor}">{words}</text>"#)
}

pub fn stroke(f: &mut Formatter, path: &str, colour: &str, width: f64) -> fmt::Result {
    writeln!(f, r#"<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#)
}

/// The line of a series.
pub fn curve(f: &mut Formatter, points: &[(f64, f64)], colour: &str, dashed: bool) -> fmt::Result {
    if points.is_empty() {
        return Ok(());
    }
    write!(f, r#"<path d="M"#)?;
    points.iter().try_for_each(|(x, y)| write!(f, "{x:.1} {y:.1} "))?;
    // With round caps, this last stroke makes a line of one point a dot.
    write!(f, r#"h0.1" fill="none" stroke="{colour}" stroke-width="2" "#)?;
    let dashes = if dashed { r#" stroke-dasharray="4 5""# } else { "" };
    writeln!(f, r#"stroke-linecap="round" stroke-linejoin="round"{dashes}/>"#)
}

pub fn dot(f: &mut Formatter, (x, y): (f64, f64), colour: &str) -> fmt::Result {
    writeln!(f, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#)
}
