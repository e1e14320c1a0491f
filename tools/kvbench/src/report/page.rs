//! The report of a run, as one page.
//!
//! Every string that may hold a name from the workload passes through [`Text`].

use std::fmt::{self, Display};

use super::graph::{Axis, Graph, Point, Series, Setting, Shape};
use super::html::{Head, Text};
use super::{Origin, Summary};
use crate::run::{Latency, Outcome, Sample};

pub struct Page<'a>(pub &'a Outcome, pub &'a Origin);

fn values(series: &[Series]) -> impl Iterator<Item = f64> {
    series.iter().flat_map(|series| &series.points).map(|point| point.value)
}

impl Page<'_> {
    fn line(&self, label: String, colour: usize, value: impl Fn(&Sample) -> Option<f64>) -> Series {
        let point = |sample: &Sample| {
            Some(Point { at: sample.seconds, value: value(sample)?, spread: None })
        };
        let points = self.0.timeline.iter().filter_map(point).collect();
        Series { label, colour, dashed: false, points }
    }

    /// A line for each kind of operation that was issued. A kind has one colour in all graphs.
    fn by_kind(&self, suffix: &str, value: fn(&Latency) -> Option<f64>) -> Vec<Series> {
        let kinds = self.0.ops.0.iter().enumerate().filter(|(_, (_, total))| total.count > 0);
        let line = |(kind, (name, _)): (usize, &(&str, _))| {
            self.line(format!("{name}{suffix}"), kind, |sample| value(&sample.ops.0[kind].1))
        };
        kinds.map(line).collect()
    }

    fn graphs(&self) -> [Graph<'_>; 3] {
        let throughput = self.by_kind("", |latency| Some(latency.per_sec));
        // A step in which nothing was timed has a latency of zero.
        let mut latency =
            self.by_kind(" p50", |latency| Some(latency.p50_us).filter(|&us| us > 0.0));
        let tails = self.by_kind(" p99", |latency| Some(latency.p99_us).filter(|&us| us > 0.0));
        latency.extend(tails.into_iter().map(|line| Series { dashed: true, ..line }));
        let hits = vec![
            self.line("cache".into(), 0, |sample| Some(sample.cache_hit_ratio? * 100.0)),
            self.line("tier".into(), 1, |sample| Some(sample.tier_hit_ratio? * 100.0)),
        ];
        let (most_ops, slowest) =
            (values(&throughput).fold(0.0, f64::max), values(&latency).fold(0.0, f64::max));
        let fastest = values(&latency).fold(slowest, f64::min);
        // With nothing timed there is no line, and zero has no logarithm.
        let micros =
            if slowest > 0.0 { Axis::logarithmic(fastest, slowest) } else { Axis::linear(0.0) };
        [
            ("Throughput, operations a second", Axis::linear(most_ops), throughput),
            ("Latency, µs", micros, latency),
            ("Hit ratio, %", Axis::linear(100.0), hits),
        ]
        .map(|(title, values, mut series)| {
            series.retain(|series| !series.points.is_empty());
            let shape = Shape::Timeline(self.0.seconds);
            Graph { title, setting: Setting::Inline, shape, values, mark: None, series }
        })
    }
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let summary = Summary(self.0);
        Head(&self.0.workload).fmt(f)?;
        writeln!(f, r#"<p class="conditions">{}</p><table>"#, Text(&summary.conditions()))?;
        for (number, row) in summary.operations().0.iter().enumerate() {
            let tag = if number == 0 { "th" } else { "td" };
            write!(f, "<tr>")?;
            row.iter().try_for_each(|cell| write!(f, "<{tag}>{}</{tag}>", Text(cell)))?;
            writeln!(f, "</tr>")?;
        }
        writeln!(f, "</table><dl>")?;
        let Origin { machine, date, command } = self.1;
        let setting = [
            ("durability", self.0.engine.durability.to_string()),
            ("machine", machine.clone()),
            ("date", date.clone()),
            ("command", command.clone()),
        ];
        for (label, fact) in summary.facts().into_iter().chain(setting) {
            writeln!(f, "<dt>{label}</dt><dd>{}</dd>", Text(&fact))?;
        }
        writeln!(f, "</dl>")?;
        for graph in self.graphs().iter().filter(|graph| !graph.series.is_empty()) {
            write!(f, "<h2>{}</h2>\n{graph}", graph.title)?;
        }
        for (title, messages) in
            [("Errors", &self.0.error_messages), ("Warnings", &self.0.warnings)]
        {
            if !messages.is_empty() {
                writeln!(f, "<h2>{title}</h2><ul>")?;
                messages
                    .iter()
                    .try_for_each(|message| writeln!(f, "<li>{}</li>", Text(message)))?;
                writeln!(f, "</ul>")?;
            }
        }
        writeln!(f, "</html>")
    }
}
