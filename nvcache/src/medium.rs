//! What a tier is stored on.

use std::{fmt, str::FromStr};

/// What a tier is stored on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Medium {
    /// `optane`
    Optane,
    /// `memory`
    Memory,
    /// `ssd`
    Ssd,
}

impl fmt::Display for Medium {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl FromStr for Medium {
    type Err = crate::Error;

    fn from_str(name: &str) -> crate::Result<Self> {
        let known = [Self::Optane, Self::Memory, Self::Ssd]
            .into_iter()
            .find(|x| x.to_string() == name);
        known.ok_or_else(|| crate::Error::Setting(format!("unknown name {name:?}")))
    }
}
