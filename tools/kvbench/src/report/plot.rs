//! An experiment's figure as a graph that stands alone: medians, with whiskers over all repeats.

use std::fmt::{self, Display};

use super::graph::{Axis, Categories, Graph, Point, Series, Setting, Shape};
use crate::experiment::Conditions;
use crate::experiment::results::{self, Figure};

pub struct Plot<'a> {
    pub figure: &'a Figure,
    pub conditions: &'a Conditions,
}

impl Plot<'_> {
    /// In every plot, so that an earlier one can be told from somebody's own file.
    pub const SIGN: &'static str = "<metadata>kvbench</metadata>";

    /// The points of `series` that have a value.
    fn points(&self, series: &results::Series) -> Vec<Point> {
        let point = |(category, n): (&String, u32)| {
            let point = series.point(category).filter(|point| point.median.is_finite())?;
            Some(Point { at: n.into(), value: point.median, spread: Some((point.min, point.max)) })
        };
        self.figure.categories.iter().zip(0..).filter_map(point).collect()
    }
}

impl Display for Plot<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { figure, conditions } = self;
        let Conditions { machine, medium_description: medium, .. } = conditions;
        let caption = format!("{machine}; {medium}; {}", conditions.extent());
        let over = Categories { title: figure.over, names: &figure.categories };
        let highs = figure.series.iter().flat_map(|series| &series.points).map(|point| point.max);
        let series = figure.series.iter().enumerate().map(|(colour, series)| Series {
            label: format!("{} ({})", series.name, series.basis),
            colour,
            dashed: false,
            points: self.points(series),
        });
        let graph = Graph {
            title: &figure.title,
            setting: Setting::Alone { caption, sign: Self::SIGN },
            shape: match figure.shape {
                results::Shape::Bars => Shape::Bars(over),
                results::Shape::Lines => Shape::Lines(over),
            },
            values: Axis::linear(highs.chain(figure.mark).fold(0.0, f64::max)),
            mark: figure.mark,
            series: series.collect(),
        };
        graph.fmt(f)
    }
}
