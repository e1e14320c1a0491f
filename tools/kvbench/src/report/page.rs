//! The report of a run, as one page.
//!
//! Every string that may hold a name from the workload passes through [`Text`].

use std::fmt::{self, Display};

use super::Summary;
use super::chart::{Chart, Line, Scale};
use super::html::{Head, Text};
use crate::run::{Latency, Outcome, Sample};

pub struct Page<'a>(pub &'a Outcome);

impl Page<'_> {
    fn line(&self, label: String, colour: usize, value: impl Fn(&Sample) -> Option<f64>) -> Line {
        let point = |sample: &Sample| Some((sample.seconds, value(sample)?));
        let points = self.0.timeline.iter().filter_map(point).collect();
        Line { label, colour, dashed: false, points }
    }

    /// A line for each kind of operation that was issued. A kind has one colour in all charts.
    fn by_kind(&self, suffix: &str, value: fn(&Latency) -> Option<f64>) -> Vec<Line> {
        let kinds = self.0.ops.0.iter().enumerate().filter(|(_, (_, total))| total.count > 0);
        let line = |(kind, (name, _)): (usize, &(&str, _))| {
            self.line(format!("{name}{suffix}"), kind, |sample| value(&sample.ops.0[kind].1))
        };
        kinds.map(line).collect()
    }

    fn charts(&self) -> [Chart; 3] {
        let throughput = self.by_kind("", |latency| Some(latency.per_sec));
        // A step in which nothing was timed has a latency of zero.
        let mut latency =
            self.by_kind(" p50", |latency| Some(latency.p50_us).filter(|&us| us > 0.0));
        let tails = self.by_kind(" p99", |latency| Some(latency.p99_us).filter(|&us| us > 0.0));
        latency.extend(tails.into_iter().map(|line| Line { dashed: true, ..line }));
        let hits = vec![
            self.line("cache".into(), 0, |sample| Some(sample.cache_hit_ratio? * 100.0)),
            self.line("tier".into(), 1, |sample| Some(sample.tier_hit_ratio? * 100.0)),
        ];
        [
            ("Throughput, operations a second", Scale::Linear, throughput),
            ("Latency, µs", Scale::Logarithmic, latency),
            ("Hit ratio, %", Scale::Percent, hits),
        ]
        .map(|(title, scale, lines)| Chart {
            title,
            scale,
            seconds: self.0.seconds,
            lines,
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
        for (label, fact) in summary.facts() {
            writeln!(f, "<dt>{label}</dt><dd>{}</dd>", Text(&fact))?;
        }
        writeln!(f, "</dl>")?;
        self.charts().iter().try_for_each(|chart| chart.fmt(f))?;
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
