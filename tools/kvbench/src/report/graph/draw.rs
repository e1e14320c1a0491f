//! Laying a graph out: the heading, the legend, and then its lines or bars.

use std::fmt::{self, Display, Formatter};

use super::axis::{Axis, label, number};
use super::svg::{self, WIDTH, curve, dot, stroke, text};
use super::{Categories, Graph, Series, Setting, Shape};

/// These show on light and on dark.
const COLOURS: [&str; 5] = ["#2a7fc9", "#d9730d", "#1a9e77", "#b462b0", "#8a8a2a"];
const FAINT: &str = "rgba(136,136,136,0.27)";
const MARK: &str = "#888";

/// Where lines start, after the labels of their values.
const LEFT: f64 = 56.0;
const RIGHT: f64 = WIDTH - 56.0;
const LINES_HEIGHT: f64 = 220.0;
const TEXT_HEIGHT: f64 = 18.0;
const BAR: f64 = 13.0;
const SWATCH: f64 = 22.0;

/// Generous for the text's 12 pixels.
const CHARACTER: f64 = 6.8;

fn colour(series: &Series) -> &'static str {
    COLOURS[series.colour % COLOURS.len()]
}

impl Graph<'_> {
    /// Where each series' entry in the legend starts.
    fn legend(&self) -> Vec<(f64, f64)> {
        let heading = if let Setting::Inline = self.setting { 1.0 } else { 3.0 };
        let (mut x, mut y) = (12.0, heading * TEXT_HEIGHT + 4.0);
        let entry = |series: &Series| {
            let width = SWATCH + 18.0 + CHARACTER * series.label.chars().count() as f64;
            if x + width > WIDTH {
                (x, y) = (12.0, y + TEXT_HEIGHT);
            }
            x += width;
            (x - width, y)
        };
        self.series.iter().map(entry).collect()
    }

    fn group_height(&self) -> f64 {
        BAR * (self.series.len() + 1) as f64
    }

    fn bars(&self, f: &mut Formatter, over: &Categories, top: f64, bottom: f64) -> fmt::Result {
        let longest = over.names.iter().map(|name| name.chars().count()).max().unwrap_or(0);
        let left = 24.0 + CHARACTER * longest.max(over.title.len()) as f64;
        let x = |value: f64| self.values.place(value.max(0.0), left, RIGHT);
        let rule = |value: f64| format!("M{:.1} {top}V{bottom}", x(value));
        for &tick in &self.values.ticks {
            stroke(f, &rule(tick), FAINT, 1.0)?;
            text(f, (x(tick), bottom + 12.0), "middle", &label(tick))?;
        }
        text(f, (left - 12.0, bottom + 12.0), "end", over.title)?;
        self.mark.iter().try_for_each(|&mark| stroke(f, &rule(mark), MARK, 1.5))?;
        for (name, n) in over.names.iter().zip(0..) {
            text(f, (left - 12.0, top + (f64::from(n) + 0.5) * self.group_height()), "end", name)?;
        }
        for (series, nth) in self.series.iter().zip(1..) {
            for point in &series.points {
                let y = top + point.at * self.group_height() + f64::from(nth) * BAR;
                let bar = format!("M{left} {y}H{:.1}", x(point.value));
                stroke(f, &bar, colour(series), BAR - 2.0)?;
                let (min, max) = point.spread.unwrap_or((point.value, point.value));
                if min < max {
                    let (from, to) = (x(min), x(max));
                    stroke(f, &format!("M{from:.1} {y}m0 -3v6m0 -3H{to:.1}m0 -3v6"), "#222", 1.0)?;
                }
                text(f, (x(max) + 5.0, y), "start", &number(point.value))?;
            }
        }
        Ok(())
    }

    /// Draws the grid and the series. `x` places a point across the graph.
    fn lines(
        &self,
        f: &mut Formatter,
        x: impl Fn(f64) -> f64,
        top: f64,
        bottom: f64,
    ) -> fmt::Result {
        let y = |value: f64| self.values.place(value.max(0.0), bottom, top);
        let rule = |value: f64| format!("M{LEFT} {:.1}H{RIGHT}", y(value));
        for &tick in &self.values.ticks {
            stroke(f, &rule(tick), FAINT, 1.0)?;
            text(f, (LEFT - 8.0, y(tick)), "end", &label(tick))?;
        }
        self.mark.iter().try_for_each(|&mark| stroke(f, &rule(mark), MARK, 1.5))?;
        for series in &self.series {
            let places = Vec::from_iter(series.points.iter().map(|it| (x(it.at), y(it.value))));
            for (point, &(x, middle)) in series.points.iter().zip(&places) {
                let Some((min, max)) = point.spread else { continue };
                let whisker = format!("M{x:.1} {:.1}m-4 0h8m-4 0V{:.1}m-4 0h8", y(min), y(max));
                dot(f, (x, middle), colour(series))?;
                stroke(f, &whisker, colour(series), 1.0)?;
            }
            curve(f, &places, colour(series), series.dashed)?;
        }
        Ok(())
    }

    fn body(&self, f: &mut Formatter, top: f64, bottom: f64) -> fmt::Result {
        match &self.shape {
            Shape::Bars(over) => self.bars(f, over, top, bottom),
            Shape::Lines(over) => {
                let x = |n: f64| LEFT + (n + 0.5) * (RIGHT - LEFT) / over.names.len() as f64;
                for (name, n) in over.names.iter().zip(0..) {
                    text(f, (x(n.into()), bottom + 12.0), "middle", name)?;
                }
                text(f, (LEFT.midpoint(RIGHT), bottom + 30.0), "middle", over.title)?;
                self.lines(f, x, top, bottom)
            }
            Shape::Timeline(seconds) => {
                let time = Axis::linear(*seconds);
                let x = |seconds: f64| time.place(seconds, LEFT, RIGHT);
                for &tick in &time.ticks {
                    text(f, (x(tick), bottom + 16.0), "middle", &format!("{} s", label(tick)))?;
                }
                self.lines(f, x, top, bottom)
            }
        }
    }
}

impl Display for Graph<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let legend = self.legend();
        let top = legend.last().map_or(0.0, |(_, y)| *y) + TEXT_HEIGHT;
        let (bottom, below) = match &self.shape {
            Shape::Bars(over) => (top + self.group_height() * over.names.len() as f64, 28.0),
            Shape::Lines(_) => (top + LINES_HEIGHT, 46.0),
            Shape::Timeline(_) => (top + LINES_HEIGHT, 28.0),
        };
        svg::open(f, bottom + below, self.title)?;
        if let Setting::Alone { caption, sign } = &self.setting {
            writeln!(f, "{sign}")?;
            svg::sheet(f, bottom + below, self.title)?;
            text(f, (12.0, 2.0 * TEXT_HEIGHT + 2.0), "start", caption)?;
        }
        for (&(x, y), series) in legend.iter().zip(&self.series) {
            match self.shape {
                Shape::Bars(_) => stroke(f, &format!("M{x} {y}h{SWATCH}"), colour(series), 10.0),
                _ => curve(f, &[(x, y), (x + SWATCH, y)], colour(series), series.dashed),
            }?;
            text(f, (x + SWATCH + 5.0, y), "start", &series.label)?;
        }
        self.body(f, top, bottom)?;
        svg::close(f)
    }
}
