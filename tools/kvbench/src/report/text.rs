//! The results as tables and sentences, which the terminal and the page share.

use std::fmt::{self, Display};

use super::Columns;
use crate::run::{Latency, Outcome};
use crate::units::{count, counted, size};

/// The results of one run.
pub struct Summary<'a>(pub &'a Outcome);

impl Summary<'_> {
    pub(super) fn conditions(&self) -> String {
        let Outcome { records, threads, engine, .. } = self.0;
        format!("{}, {}, {engine}", counted(*records, "record"), counted(*threads, "thread"))
    }

    pub(super) fn operations(&self) -> Columns {
        let mut table =
            Columns::new(["", "count", "per second", "p50 µs", "p99 µs", "p99.9 µs", "max µs"]);
        for (name, latency) in self.0.ops.issued().chain(self.0.chores.issued()) {
            let Latency { per_sec, p50_us, p99_us, p999_us, max_us, .. } = *latency;
            let figures = [per_sec, p50_us, p99_us, p999_us, max_us].map(figure);
            table.row(name, [count(latency.count)].into_iter().chain(figures));
        }
        table
    }

    /// Labelled lines on everything but the operations.
    pub(super) fn facts(&self) -> Vec<(&'static str, String)> {
        let Outcome { load, seconds, ops, activity, .. } = self.0;
        let mut facts = vec![match load.reused {
            true => ("load", "the data of an earlier run was used".to_owned()),
            false => {
                ("load", format!("{} in {:.2} s", counted(load.records, "record"), load.seconds))
            }
        }];
        if *seconds > 0.0 {
            let rate = figure(ops.per_sec());
            facts.push(("run", format!("{rate} operations a second for {seconds:.2} s")));
            facts.push(("cache", format!("hit ratio {}", percent(activity.cache.hit_ratio))));
            if self.0.engine.tier.is_some() {
                let (hits, lookups) =
                    (percent(activity.tier.hit_ratio), counted(activity.tier.lookups, "lookup"));
                let written = size(activity.tier.bytes_written);
                facts.push(("tier", format!("hit ratio {hits} in {lookups}, {written} written")));
            }
        }
        let [read, written, logged, file] = [
            activity.io.bytes_read,
            activity.io.bytes_written,
            activity.io.log_bytes_written,
            self.0.file_bytes,
        ]
        .map(size);
        facts.push((
            "disk",
            format!("{read} read, {written} written, {logged} logged; data file size {file}"),
        ));
        facts.extend(self.0.drop_seconds.map(|seconds| ("drop", format!("{seconds:.2} s"))));
        let (errors, conflicts) =
            (counted(self.0.errors, "error"), counted(self.0.conflicts, "conflict"));
        facts.push((
            "checks",
            format!("{errors}, {conflicts}, {} not found", count(self.0.not_found)),
        ));
        if self.0.interrupted {
            facts.push(("note", "interrupted: these are the results so far".to_owned()));
        }
        facts
    }
}

impl Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}\n", self.0.workload, self.conditions())?;
        if self.0.seconds > 0.0 {
            writeln!(f, "{}", self.operations())?;
        }
        self.facts().iter().try_for_each(|(label, fact)| writeln!(f, "{label:<8}{fact}"))
    }
}

/// The reads of two labelled runs, side by side.
pub struct Comparison<'a>(pub [(&'a str, &'a Outcome); 2]);

impl Display for Comparison<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [(before, _), (after, _)] = self.0;
        let outcomes = self.0.map(|(_, outcome)| outcome);
        let reads =
            outcomes.map(|outcome| outcome.ops.get("read").expect("reads are always counted"));
        let mut table = Columns::new(["", before, after]);
        table.row("reads a second", reads.map(|read| figure(read.per_sec)));
        table.row("p50 µs", reads.map(|read| figure(read.p50_us)));
        table.row("p99 µs", reads.map(|read| figure(read.p99_us)));
        table.row("p99.9 µs", reads.map(|read| figure(read.p999_us)));
        table.row("cache hit ratio", outcomes.map(|o| percent(o.activity.cache.hit_ratio)));
        table.row("tier hit ratio", outcomes.map(|o| percent(o.activity.tier.hit_ratio)));
        table.row("read from disk", outcomes.map(|o| size(o.activity.io.bytes_read)));
        table.row("errors", outcomes.map(|o| count(o.errors)));
        let ratio = reads[1].per_sec / reads[0].per_sec;
        writeln!(f, "{table}\nReads {after} ran at {ratio:.1}× the rate with {before}.")
    }
}

/// About three significant digits, or all of a large number.
fn figure(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => count(value.round() as u64),
    }
}

fn percent(ratio: Option<f64>) -> String {
    ratio.map_or_else(|| "-".to_owned(), |ratio| format!("{:.1}%", ratio * 100.0))
}
