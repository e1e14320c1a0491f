//! The marks that a run's charts and an experiment's plots are both drawn with.

use std::fmt::{self, Formatter};
use std::ops::Range;

use super::axis::{Axis, label};
use super::html::Text;

/// The page's own width.
pub const WIDTH: f64 = 880.0;

/// Where a drawing starts if it has the labels of a [`grid`] beside it.
pub const LEFT: f64 = 56.0;

/// These show on light and on dark.
pub const COLOURS: [&str; 5] = ["#2a7fc9", "#d9730d", "#1a9e77", "#b462b0", "#8a8a2a"];
pub const FAINT: &str = "rgba(136,136,136,0.27)";

/// Words, centred on `y`.
pub fn text(f: &mut Formatter, (x, y): (f64, f64), anchor: &str, words: &str) -> fmt::Result {
    let words = Text(words);
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" dy="4" text-anchor="{anchor}">{words}</text>"#)
}

pub fn stroke(f: &mut Formatter, path: &str, colour: &str, width: f64) -> fmt::Result {
    writeln!(f, r#"<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#)
}

/// A labelled line from [`LEFT`] to `right` for each tick, with the first at the bottom of `height`.
pub fn grid(f: &mut Formatter, axis: &Axis, right: f64, height: Range<f64>) -> fmt::Result {
    axis.ticks.iter().try_for_each(|&tick| {
        let y = axis.place(tick, height.end, height.start);
        stroke(f, &format!("M{LEFT} {y:.1}H{right}"), FAINT, 1.0)?;
        text(f, (LEFT - 8.0, y), "end", &label(tick))
    })
}
