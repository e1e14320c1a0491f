//! What a few noisy runs say about their mean.

use std::fmt::{self, Display};

use serde::Serialize;

/// Student's t for a two-sided 95%, from one degree of freedom on. The last stands for any more.
const T: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

/// The 95% confidence interval of the mean. Its ends are not numbers with fewer than two values.
pub fn interval(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let values = Vec::from_iter(values.into_iter().filter(|value| value.is_finite()));
    let Some(freedom @ 1..) = values.len().checked_sub(1) else { return (f64::NAN, f64::NAN) };
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom as f64;
    let margin = T[freedom.min(T.len()) - 1] * (variance / values.len() as f64).sqrt();
    (mean - margin, mean + margin)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Conclusion {
    Held,
    CannotTell,
    NotHeld,
    NotTested,
}

impl Conclusion {
    /// Each run gives the same margins, all of which are above zero if the claim is true. It holds
    /// if all their intervals are, and fails if any is wholly below.
    pub fn of(runs: &[Vec<f64>]) -> Self {
        let count = runs.first().map_or(0, Vec::len);
        let intervals = Vec::from_iter((0..count).map(|n| interval(runs.iter().map(|run| run[n]))));
        if intervals.iter().any(|&(_, high)| high <= 0.0) {
            Self::NotHeld
        } else if intervals.iter().all(|&(low, _)| low > 0.0) {
            Self::Held
        } else {
            Self::CannotTell
        }
    }
}

impl Display for Conclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Held => "held",
            Self::CannotTell => "cannot tell",
            Self::NotHeld => "did not hold",
            Self::NotTested => "not tested",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_is_decided_only_by_intervals_that_leave_out_zero() {
        let (low, high) = interval([1.0, 2.0, 3.0, f64::NAN]);
        assert!((low + 0.484).abs() < 0.001 && (high - 4.484).abs() < 0.001);

        let of = |runs: &[[f64; 2]]| Conclusion::of(&Vec::from_iter(runs.iter().map(Vec::from)));
        assert_eq!(of(&[[1.0, 5.0], [1.1, 5.0], [0.9, 5.0]]), Conclusion::Held);
        assert_eq!(of(&[[1.0, 5.0], [0.1, 5.0], [2.0, 5.0]]), Conclusion::CannotTell);
        assert_eq!(of(&[[1.0, -5.0], [0.1, -5.1], [2.0, -4.9]]), Conclusion::NotHeld);
        assert_eq!(of(&[[1.0, 5.0]]), Conclusion::CannotTell);
    }
}
