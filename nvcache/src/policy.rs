//! Which blocks get in.

use std::{fmt, str::FromStr};

/// Which blocks get in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Admission {
    /// `adaptive`
    #[default]
    Adaptive,
    /// `paper`
    Paper,
    /// `always`
    Always,
}

impl fmt::Display for Admission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl FromStr for Admission {
    type Err = crate::Error;

    fn from_str(name: &str) -> crate::Result<Self> {
        let known = [Self::Adaptive, Self::Paper, Self::Always]
            .into_iter()
            .find(|x| x.to_string() == name);
        known.ok_or_else(|| crate::Error::Setting(format!("unknown name {name:?}")))
    }
}
