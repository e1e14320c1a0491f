//! The one renderer of graphs. A [`Graph`] says what to show, and displays as SVG.

mod axis;
mod draw;
mod svg;

pub use self::axis::{Axis, number};

pub struct Graph<'a> {
    pub title: &'a str,
    pub setting: Setting<'a>,
    pub shape: Shape<'a>,
    pub values: Axis,
    /// A value to rule a line at, such as that of no change.
    pub mark: Option<f64>,
    pub series: Vec<Series>,
}

/// Where a graph is shown.
pub enum Setting<'a> {
    /// In a page, which gives it a heading and the colour of its text.
    Inline,
    /// On a sheet of its own, with the title and this caption, and `sign` among its elements.
    Alone { caption: String, sign: &'a str },
}

pub enum Shape<'a> {
    /// Lines over this many seconds.
    Timeline(f64),
    Lines(Categories<'a>),
    /// Horizontal bars, in a group for each category.
    Bars(Categories<'a>),
}

pub struct Categories<'a> {
    /// What they are.
    pub title: &'a str,
    pub names: &'a [String],
}

pub struct Series {
    pub label: String,
    /// A number in the palette, which repeats.
    pub colour: usize,
    pub dashed: bool,
    pub points: Vec<Point>,
}

pub struct Point {
    /// Seconds, or a category's number.
    pub at: f64,
    pub value: f64,
    /// The least and the most of several repeats, for a whisker.
    pub spread: Option<(f64, f64)>,
}
