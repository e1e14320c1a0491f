//! How much a commit is promised to survive.

use std::fmt;
use std::str::FromStr;

use crate::error::{self, Error, Result};

/// What a write survives once its `put` or `commit` has returned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Power loss. Concurrent commits share one sync.
    Sync,
    /// The death of the process. A background sync follows within
    /// [`Options::sync_interval`](crate::Options::sync_interval).
    #[default]
    Buffered,
    /// Nothing yet: there is no log, and a crash goes back to the last checkpoint.
    Checkpoint,
}

impl Durability {
    pub(crate) fn strength(self) -> u8 {
        match self {
            Self::Checkpoint => 0,
            Self::Buffered => 1,
            Self::Sync => 2,
        }
    }
}

/// Writes `sync`, `buffered` or `checkpoint`.
impl fmt::Display for Durability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Sync => "sync",
            Self::Buffered => "buffered",
            Self::Checkpoint => "checkpoint",
        })
    }
}

/// Reads what `Display` writes.
impl FromStr for Durability {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let mut all = [Self::Sync, Self::Buffered, Self::Checkpoint].into_iter();
        all.find(|durability| durability.to_string() == name)
            .ok_or_else(|| error::invalid("expected sync, buffered or checkpoint"))
    }
}
