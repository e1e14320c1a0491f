//! The progress bar. It goes to standard error, only on a terminal, and leaves no trace.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

const TEMPLATE: &str = "{prefix:>8} [{bar:32}] {percent:>3}%  {elapsed:>4}  {msg}";

pub fn bar(phase: &'static str, length: u64) -> ProgressBar {
    let target = ProgressDrawTarget::stderr_with_hz(5);
    let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
    ProgressBar::with_draw_target(Some(length), target)
        .with_style(style.progress_chars("=> "))
        .with_prefix(phase)
        .with_finish(ProgressFinish::AndClear)
}
