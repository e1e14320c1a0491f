//! Experiments' results beside the papers': as one page, and as text.

use std::fmt::{self, Display};

use super::graph::number;
use super::html::{Head, Text};
use super::plot::Plot;
use crate::experiment::Conditions;
use crate::experiment::interval::Conclusion;
use crate::experiment::results::{Figure, Finding, Report};

const MODEL: &str = "No real medium was named with <code>--tier</code>, so results marked <b>modelled</b> ran the real engine \
    with its tier and its data in DRAM, and each access delayed as the paper's devices would delay it. The \
    model of Optane has only the published figures: reads of 12 GB/s fall to 3.4 with one writer and to 0.8 \
    with eight, writes go from 2.3 to 0.6, and a read starts 95 ns later than in DRAM. The disk reads 2.5 GB/s, \
    writes 2.2 and takes 10 µs a request. The bandwidths are scaled by one factor, this machine's cores over \
    the paper's 16. A model built from the paper's curve cannot confirm that curve.";

const ALWAYS: &str = "Memory Mode needs the hardware, and was not run. Sizes are named as in the papers, \
    and were multiplied by the scale. A run warms up until its tier has stopped filling and its hit ratios \
    have stopped rising. A bar or a point is the median of the runs, and its whisker spans them. A missing \
    one had nothing to count. A finding has <i>held</i> if the 95% intervals of all that it tests are on the \
    right side, and <i>did not hold</i> if one is wholly on the wrong side. Otherwise, and always after a \
    single run, we <i>cannot tell</i>.";

pub struct FindingsPage<'a>(pub &'a [Report]);

/// Text in which `this` is code.
struct Prose<'a>(&'a str);

impl Display for Prose<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.split('`').enumerate().try_for_each(|(n, part)| match n % 2 {
            0 => Text(part).fmt(f),
            _ => write!(f, "<code>{}</code>", Text(part)),
        })
    }
}

fn verdict(finding: &Finding, repeats: usize) -> String {
    let Finding { conclusion, held_in_repeats, .. } = finding;
    match conclusion {
        Conclusion::CannotTell => format!("{conclusion}: passed in {held_in_repeats} of {repeats}"),
        _ => conclusion.to_string(),
    }
}

fn ours(finding: &Finding) -> String {
    finding.ours.clone() + &finding.basis.map_or(String::new(), |basis| format!(" ({basis})"))
}

fn findings_table(f: &mut fmt::Formatter, report: &Report) -> fmt::Result {
    writeln!(f, r#"<table class="findings"><tr><th>Finding<th>The paper<th>Here<th>Verdict"#)?;
    for finding in &report.findings {
        let claim = finding.claim;
        writeln!(f, "<tr><td>{}<small>Test: {}</small>", Prose(claim.claim), Prose(claim.test))?;
        writeln!(f, "<td>{}<td>{}", Prose(claim.paper), Prose(&ours(finding)))?;
        if let Some(reason) = finding.likely_reason {
            writeln!(f, "<small>Likely reason: {}</small>", Prose(reason))?;
        }
        writeln!(
            f,
            r#"<td class="{:?}">{}"#,
            finding.conclusion,
            verdict(finding, report.conditions.repeats)
        )?;
    }
    writeln!(f, "</table>")
}

fn numbers_table(f: &mut fmt::Formatter, figure: &Figure) -> fmt::Result {
    write!(f, "<details><summary>The numbers</summary><table><tr><th>{}", figure.over)?;
    for series in &figure.series {
        write!(f, "<th>{} ({})", Text(&series.name), series.basis)?;
    }
    for category in &figure.categories {
        write!(f, "\n<tr><td>{}", Text(category))?;
        for point in figure.series.iter().map(|series| series.point(category)) {
            write!(f, "<td>{}", number(point.map_or(f64::NAN, |point| point.median)))?;
            if let Some(point) = point.filter(|point| point.min < point.max) {
                write!(f, " ({}–{})", number(point.min), number(point.max))?;
            }
        }
    }
    writeln!(f, "</table></details>")
}

impl Display for FindingsPage<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(conditions) = self.0.first().map(|report| &report.conditions) else {
            return Ok(());
        };
        let Conditions { machine, medium_description: medium, model_factor, .. } = conditions;
        Head("The papers' experiments").fmt(f)?;
        writeln!(
            f,
            r#"<p class="conditions">{}; {medium}; {}</p>"#,
            Text(machine),
            conditions.extent()
        )?;
        if model_factor.is_some() {
            writeln!(f, "<p>{MODEL}</p>")?;
        }
        writeln!(f, "<p>{ALWAYS}</p><p>")?;
        self.0
            .iter()
            .try_for_each(|report| writeln!(f, r##"<a href="#{0}">{0}</a>"##, report.name))?;
        for report in self.0 {
            writeln!(f, r#"<h2 id="{0}">{0}: {1}</h2>"#, report.name, Text(report.question))?;
            writeln!(
                f,
                r#"<p class="conditions">{}. {}</p>"#,
                report.source,
                Prose(&report.method)
            )?;
            if !report.findings.is_empty() {
                findings_table(f, report)?;
            }
            report.answers.iter().try_for_each(|answer| writeln!(f, "<p>{}</p>", Prose(answer)))?;
            for figure in &report.figures {
                writeln!(f, "<figure>{}</figure>", Plot { figure, conditions })?;
                numbers_table(f, figure)?;
            }
        }
        writeln!(f, "</html>")
    }
}

/// One experiment's verdicts and answers, for a terminal.
pub struct Verdicts<'a>(pub &'a Report);

impl Display for Verdicts<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { name, question, findings, answers, conditions, .. } = self.0;
        writeln!(f, "{name}: {question}")?;
        for finding in findings {
            writeln!(f, "  [{}] {}", verdict(finding, conditions.repeats), finding.claim.claim)?;
            writeln!(f, "      paper: {}\n      here:  {}", finding.claim.paper, ours(finding))?;
        }
        answers.iter().try_for_each(|answer| writeln!(f, "  {answer}"))
    }
}
