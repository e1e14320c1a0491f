//! A tier's settings.

use std::path::PathBuf;

use crate::{Admission, Cache, Medium, Result};

/// Whether the OS caches the store behind the tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backing {
    /// It does.
    Buffered,
    /// It does not.
    Direct,
}

/// A tier's settings.
#[derive(Clone, Debug)]
pub struct Tier {
    _path: PathBuf,
    _size: u64,
}

impl Tier {
    /// A tier of `size` bytes in the file at `path`.
    pub fn new(path: impl Into<PathBuf>, size: u64) -> Self {
        Self {
            _path: path.into(),
            _size: size,
        }
    }

    /// Chooses the admission policy.
    pub fn admission(self, _: Admission) -> Self {
        self
    }

    /// Overrides the detected medium.
    pub fn medium(self, _: Medium) -> Self {
        self
    }

    /// Opens the tier.
    pub fn open(&self, _: Backing) -> Result<Cache> {
        Ok(Cache(()))
    }
}
