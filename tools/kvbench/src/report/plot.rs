//! An experiment's figure as an SVG that stands alone: medians, with whiskers over all repeats.

use std::fmt::{self, Display};

use super::axis::{Axis, label};
use super::html::Text;
use super::svg::{COLOURS, FAINT, LEFT, WIDTH, grid, stroke, text};
use crate::experiment::Conditions;
use crate::experiment::results::{Figure, Point, Series, Shape};

const RIGHT: f64 = WIDTH - 56.0;
const LINE_HEIGHT: f64 = 18.0;
const BAR: f64 = 13.0;

/// Generous for the text's 12 pixels.
const CHARACTER: f64 = 6.8;

pub struct Plot<'a> {
    pub figure: &'a Figure,
    pub conditions: &'a Conditions,
}

/// Three significant digits, or a dash for nothing.
pub fn number(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() => "–".into(),
        size if size >= 99.95 || size == 0.0 => format!("{value:.0}"),
        size if size >= 9.995 => format!("{value:.1}"),
        size if size >= 0.1 => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}

impl Plot<'_> {
    /// In every plot, so that an earlier one can be told from somebody's own file.
    pub const SIGN: &'static str = "<metadata>kvbench</metadata>";

    fn series(&self) -> impl Iterator<Item = (&Series, &'static str)> {
        self.figure.series.iter().zip(COLOURS.into_iter().cycle())
    }

    /// A series' points that have a value, each with its category's number.
    fn points<'a>(&'a self, series: &'a Series) -> impl Iterator<Item = (f64, &'a Point)> {
        let points = self
            .figure
            .categories
            .iter()
            .zip(0..)
            .filter_map(|(it, n)| Some((f64::from(n), series.point(it)?)));
        points.filter(|(_, point)| point.median.is_finite())
    }

    fn axis(&self) -> Axis {
        let values =
            self.figure.series.iter().flat_map(|series| &series.points).map(|point| point.max);
        Axis::linear(values.chain(self.figure.mark).fold(0.0, f64::max))
    }

    /// Where each series' entry in the legend starts, and its words.
    fn legend(&self) -> Vec<((f64, f64), String)> {
        let (mut x, mut y) = (12.0, 3.0 * LINE_HEIGHT + 4.0);
        let entry = |series: &Series| {
            let words = format!("{} ({})", series.name, series.basis);
            let width = 30.0 + CHARACTER * words.chars().count() as f64;
            if x + width > WIDTH {
                (x, y) = (12.0, y + LINE_HEIGHT);
            }
            x += width;
            ((x - width, y), words)
        };
        self.figure.series.iter().map(entry).collect()
    }

    fn group_height(&self) -> f64 {
        BAR * (self.figure.series.len() + 1) as f64
    }

    fn bars(&self, f: &mut fmt::Formatter, top: f64, bottom: f64) -> fmt::Result {
        let longest =
            self.figure.categories.iter().map(|name| name.chars().count()).max().unwrap_or(0);
        let (left, axis) =
            (24.0 + CHARACTER * longest.max(self.figure.over.len()) as f64, self.axis());
        let x = |value: f64| axis.place(value.max(0.0), left, RIGHT);
        for &tick in &axis.ticks {
            stroke(f, &format!("M{:.1} {top}V{bottom}", x(tick)), FAINT, 1.0)?;
            text(f, (x(tick), bottom + 12.0), "middle", &label(tick))?;
        }
        text(f, (left - 12.0, bottom + 12.0), "end", self.figure.over)?;
        self.figure.mark.iter().try_for_each(|&mark| {
            stroke(f, &format!("M{:.1} {top}V{bottom}", x(mark)), "#888", 1.5)
        })?;
        for (category, n) in self.figure.categories.iter().zip(0..) {
            text(
                f,
                (left - 12.0, top + (f64::from(n) + 0.5) * self.group_height()),
                "end",
                category,
            )?;
        }
        for ((series, colour), nth) in self.series().zip(1..) {
            for (n, point) in self.points(series) {
                let y = top + n * self.group_height() + f64::from(nth) * BAR;
                stroke(f, &format!("M{left} {y}H{:.1}", x(point.median)), colour, BAR - 2.0)?;
                if point.min < point.max {
                    let (from, to) = (x(point.min), x(point.max));
                    stroke(f, &format!("M{from:.1} {y}m0 -3v6m0 -3H{to:.1}m0 -3v6"), "#222", 1.0)?;
                }
                text(f, (x(point.max) + 5.0, y), "start", &number(point.median))?;
            }
        }
        Ok(())
    }

    fn lines(&self, f: &mut fmt::Formatter, top: f64, bottom: f64) -> fmt::Result {
        let axis = self.axis();
        let step = (RIGHT - LEFT) / self.figure.categories.len() as f64;
        let (x, y) = (
            |n: f64| LEFT + (n + 0.5) * step,
            |value: f64| axis.place(value.max(0.0), bottom, top),
        );
        grid(f, &axis, RIGHT, top..bottom)?;
        self.figure.mark.iter().try_for_each(|&mark| {
            stroke(f, &format!("M{LEFT} {:.1}H{RIGHT}", y(mark)), "#888", 1.5)
        })?;
        for (category, n) in self.figure.categories.iter().zip(0..) {
            text(f, (x(n.into()), bottom + 12.0), "middle", category)?;
        }
        text(f, (LEFT.midpoint(RIGHT), bottom + 30.0), "middle", self.figure.over)?;
        for (series, colour) in self.series() {
            let mut path = String::new();
            for (n, point) in self.points(series) {
                let (x, middle, low, high) = (x(n), y(point.median), y(point.min), y(point.max));
                path += &format!("{}{x:.1} {middle:.1}", if path.is_empty() { "M" } else { "L" });
                writeln!(f, r#"<circle cx="{x:.1}" cy="{middle:.1}" r="3" fill="{colour}"/>"#)?;
                stroke(f, &format!("M{x:.1} {low:.1}m-4 0h8m-4 0V{high:.1}m-4 0h8"), colour, 1.0)?;
            }
            stroke(f, &path, colour, 2.0)?;
        }
        Ok(())
    }
}

impl Display for Plot<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { figure, conditions }, legend) = (self, self.legend());
        let top = legend.last().map_or(0.0, |((_, y), _)| *y) + LINE_HEIGHT;
        let (bottom, below) = match figure.shape {
            Shape::Bars => (top + self.group_height() * figure.categories.len() as f64, 28.0),
            Shape::Lines => (top + 220.0, 46.0),
        };
        let (height, title) = (bottom + below, Text(&figure.title));
        write!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" role="img" "#
        )?;
        writeln!(
            f,
            r##"aria-label="{title}" font-family="sans-serif" font-size="12" fill="#444">"##
        )?;
        writeln!(f, "{}", Self::SIGN)?;
        writeln!(f, r#"<rect width="{WIDTH}" height="{height}" fill="white"/>"#)?;
        writeln!(f, r#"<text x="12" y="22" font-size="15" font-weight="bold">{title}</text>"#)?;
        let Conditions { machine, medium_description: medium, .. } = conditions;
        text(
            f,
            (12.0, 2.0 * LINE_HEIGHT + 2.0),
            "start",
            &format!("{machine}; {medium}; {}", conditions.extent()),
        )?;
        for (((x, y), words), (_, colour)) in legend.iter().zip(self.series()) {
            stroke(f, &format!("M{x} {y}h12"), colour, 10.0)?;
            text(f, (x + 17.0, *y), "start", words)?;
        }
        match figure.shape {
            Shape::Bars => self.bars(f, top, bottom),
            Shape::Lines => self.lines(f, top, bottom),
        }?;
        writeln!(f, "</svg>")
    }
}
