//! What an experiment found. Serialised, a [`Report`] is its JSON file, whose keys are public.

use std::fmt::{self, Display};

use serde::Serialize;

use super::Conditions;
use super::interval::{Conclusion, interval};

/// Where a number comes from. One that depends on a modelled one is modelled too.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    Measured,
    Modelled,
}

impl Display for Basis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Measured { "measured" } else { "modelled" })
    }
}

/// One number in every repeat.
#[derive(Debug, Serialize)]
pub struct Point {
    pub category: String,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// The 95% interval of the mean.
    pub low: f64,
    pub high: f64,
    pub runs: Vec<f64>,
}

#[derive(Debug, Serialize)]
pub struct Series {
    pub name: String,
    pub basis: Basis,
    pub points: Vec<Point>,
}

impl Series {
    pub fn point(&self, category: &str) -> Option<&Point> {
        self.points.iter().find(|point| point.category == category)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Bars,
    Lines,
}

/// One plot, and the table behind it.
#[derive(Debug, Serialize)]
pub struct Figure {
    pub name: String,
    pub title: String,
    /// What its categories are.
    pub over: &'static str,
    pub categories: Vec<String>,
    pub series: Vec<Series>,
    #[serde(skip)]
    pub shape: Shape,
    /// A value to mark, such as that of no change.
    #[serde(skip)]
    pub mark: Option<f64>,
}

/// Which of a point's numbers a check looks at.
#[derive(Clone, Copy)]
pub enum Pick {
    Median,
    Run(usize),
}

/// The item for which `is_it` holds, added if there is none.
fn find_or_add<T>(
    items: &mut Vec<T>,
    is_it: impl Fn(&T) -> bool,
    new: impl FnOnce() -> T,
) -> &mut T {
    let at = items.iter().position(is_it).unwrap_or_else(|| {
        items.push(new());
        items.len() - 1
    });
    &mut items[at]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().filter(|value| value.is_finite()).collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        len => values[(len - 1) / 2].midpoint(values[len / 2]),
    }
}

/// The least and the greatest.
pub fn extremes(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    values
        .into_iter()
        .fold((f64::NAN, f64::NAN), |(min, max), value| (min.min(value), max.max(value)))
}

impl Figure {
    pub fn new(
        shape: Shape,
        name: impl Into<String>,
        title: impl Into<String>,
        over: &'static str,
    ) -> Self {
        let (name, title) = (name.into(), title.into());
        Self { name, title, over, categories: Vec::new(), series: Vec::new(), shape, mark: None }
    }

    /// For ratios to a baseline.
    pub fn marking_one(self) -> Self {
        Self { mark: Some(1.0), ..self }
    }

    /// Adds the next repeat's value. One that is not finite stands for nothing to measure.
    pub fn add(&mut self, series: &str, basis: Basis, category: &str, value: f64) {
        find_or_add(&mut self.categories, |other| other == category, || category.into());
        let new = || Series { name: series.into(), basis, points: Vec::new() };
        let series = find_or_add(&mut self.series, |other| other.name == series, new);
        let new = || Point {
            category: category.into(),
            median: 0.0,
            min: 0.0,
            max: 0.0,
            low: 0.0,
            high: 0.0,
            runs: Vec::new(),
        };
        let point = find_or_add(&mut series.points, |other| other.category == category, new);
        point.runs.push(if value.is_finite() { value } else { f64::NAN });
        point.median = median(point.runs.iter().copied());
        (point.min, point.max) = extremes(point.runs.iter().copied());
        (point.low, point.high) = interval(point.runs.iter().copied());
    }

    pub fn at(&self, pick: Pick, series: &str, category: &str) -> f64 {
        let series = self.series.iter().find(|other| other.name == series);
        let point =
            series.and_then(|series| series.point(category)).expect("a check names what was run");
        match pick {
            Pick::Median => point.median,
            Pick::Run(run) => point.runs[run],
        }
    }

    /// A series' value in each category.
    pub fn across(&self, pick: Pick, series: &str) -> impl Iterator<Item = f64> + Clone {
        self.categories.iter().map(move |category| self.at(pick, series, category))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// In every repeat.
    Held,
    /// In some repeats.
    Mixed,
    NotHeld,
    NotTested,
}

/// What a paper found, and what it takes to find the same.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Claim {
    /// For programs. The rest is prose, which may be reworded.
    pub id: &'static str,
    pub claim: &'static str,
    pub paper: &'static str,
    pub test: &'static str,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    #[serde(flatten)]
    pub claim: Claim,
    /// From the medians.
    pub ours: String,
    pub basis: Option<Basis>,
    /// By intervals.
    pub conclusion: Conclusion,
    /// By counting repeats.
    pub verdict: Verdict,
    pub held_in_repeats: usize,
    /// Only if it did not always hold.
    pub likely_reason: Option<&'static str>,
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub name: &'static str,
    pub question: &'static str,
    pub source: &'static str,
    pub method: String,
    pub conditions: Conditions,
    /// The runs that were still warming up when their time for that ran out.
    pub unsteady_runs: usize,
    /// What follows from the results, where the paper has no figure to compare.
    pub answers: Vec<String>,
    pub findings: Vec<Finding>,
    pub figures: Vec<Figure>,
    /// Of `cost` alone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub recommendations: Vec<Recommendation>,
}

/// The split of a memory budget that gives a workload the most throughput for its price.
#[derive(Debug, Serialize)]
pub struct Recommendation {
    pub workload: String,
    pub basis: Basis,
    pub dram_bytes: u64,
    pub tier_bytes: u64,
    pub price: f64,
    /// The next two are multiples of what DRAM alone gives.
    pub relative_throughput: f64,
    pub relative_throughput_per_price: f64,
    pub best_in_repeats: usize,
    /// Of an SSD: what it would be written in a day at the rate of the run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tier_bytes_per_day: Option<u64>,
}

impl Report {
    /// Runs `check` on each repeat. It gives margins, all above zero if the claim held, and says
    /// what was seen.
    pub fn judge(
        &mut self,
        claim: Claim,
        basis: Basis,
        likely_reason: &'static str,
        check: impl Fn(Pick) -> (Vec<f64>, String),
    ) {
        let repeats = self.conditions.repeats;
        let runs = Vec::from_iter((0..repeats).map(|run| check(Pick::Run(run)).0));
        let held_in_repeats = runs.iter().filter(|run| run.iter().all(|&it| it > 0.0)).count();
        let verdict = match held_in_repeats {
            0 => Verdict::NotHeld,
            held if held < repeats => Verdict::Mixed,
            _ => Verdict::Held,
        };
        self.findings.push(Finding {
            claim,
            ours: check(Pick::Median).1,
            basis: Some(basis),
            conclusion: Conclusion::of(&runs),
            verdict,
            held_in_repeats,
            likely_reason: (verdict != Verdict::Held).then_some(likely_reason),
        });
    }

    /// Lists a claim that these results cannot speak to.
    pub fn pass_over(&mut self, claim: Claim, why: impl Into<String>) {
        self.findings.push(Finding {
            claim,
            ours: why.into(),
            basis: None,
            conclusion: Conclusion::NotTested,
            verdict: Verdict::NotTested,
            held_in_repeats: 0,
            likely_reason: None,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_holds_only_if_it_does_in_every_repeat() {
        let mut figure = Figure::new(Shape::Bars, "", "", "");
        for value in [1.3, 0.9, f64::INFINITY, 1.1] {
            figure.add("tier", Basis::Measured, "C", value);
        }
        let point = &figure.series[0].points[0];
        assert_eq!((point.min, point.median, point.max), (0.9, 1.1, 1.3));

        let mut report = Conditions { repeats: 2, ..Conditions::default() }.report("", "", "", "");
        for least in [0.5, 1.0, 2.0] {
            report.judge(
                Claim { id: "", claim: "", paper: "", test: "" },
                Basis::Measured,
                "why",
                |pick| {
                    let value = figure.at(pick, "tier", "C");
                    (vec![value - least], value.to_string())
                },
            );
        }
        let found: Vec<_> = report.findings.iter().map(|f| (f.verdict, f.likely_reason)).collect();
        let expected =
            [(Verdict::Held, None), (Verdict::Mixed, Some("why")), (Verdict::NotHeld, Some("why"))];
        assert_eq!(found, expected);
        assert_eq!(report.findings[1].ours, "1.1");
    }
}
