//! Reading a flag's value. A refusal says what was expected.

use anyhow::{Context, Result, ensure};

use crate::workload::limits::MAX_SECONDS;

pub fn setting(text: &str) -> Result<String> {
    ensure!(text.contains('='), "expected KEY=VALUE");
    Ok(text.to_owned())
}

pub fn factor(text: &str) -> Result<f64> {
    let factor = text.parse().ok().filter(|&factor| factor > 0.0 && factor <= 1000.0);
    factor.context("expected a number above 0 and at most 1000")
}

pub fn price(text: &str) -> Result<f64> {
    let price = text.parse().ok().filter(|&price: &f64| price > 0.0 && price <= 1e12);
    price.context("expected a plain number above 0, such as 3.50")
}

pub fn seconds(text: &str) -> Result<f64> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=MAX_SECONDS).contains(seconds));
    seconds.context("expected a number of seconds, up to a year")
}

pub fn positive_seconds(text: &str) -> Result<f64> {
    Some(seconds(text)?).filter(|&seconds| seconds > 0.0).context("expected more than 0 seconds")
}
