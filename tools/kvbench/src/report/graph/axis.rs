//! The ticks of a chart, and their labels.

/// Evenly spaced ticks, of which the first and the last are the ends.
pub struct Axis {
    pub ticks: Vec<f64>,
    logarithmic: bool,
}

impl Axis {
    /// From zero to `max` or a little more, in round steps.
    pub fn linear(max: f64) -> Self {
        let max = if max > 0.0 { max } else { 1.0 };
        let decade = 10f64.powf((max / 6.0).log10().floor());
        let steps = [1.0, 2.0, 5.0].map(|step| step * decade);
        let step = steps.into_iter().find(|step| max / step <= 6.0).unwrap_or(10.0 * decade);
        // A run ends a moment after its round time, which is not worth another step.
        let last = (max / step - 0.02).ceil() as u32;
        Self { ticks: (0..=last).map(|tick| f64::from(tick) * step).collect(), logarithmic: false }
    }

    pub fn logarithmic(min: f64, max: f64) -> Self {
        let first = min.log10().floor() as i32;
        let last = (max.log10().ceil() as i32).max(first + 1);
        Self { ticks: (first..=last).map(|power| 10f64.powi(power)).collect(), logarithmic: true }
    }

    /// Where `value` falls between `from` and `to`.
    pub fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let values = [value, self.ticks[0], self.ticks[self.ticks.len() - 1]];
        let [value, low, high] = values.map(|x| if self.logarithmic { x.log10() } else { x });
        from + (value - low) / (high - low) * (to - from)
    }
}

/// Writes `0.2`, `50`, `1.5k` or `2M`.
pub fn label(value: f64) -> String {
    let (unit, suffix) =
        [(1e6, "M"), (1e3, "k")].into_iter().find(|&(unit, _)| value >= unit).unwrap_or((1.0, ""));
    format!("{}{suffix}", (value / unit * 1e6).round() / 1e6)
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
