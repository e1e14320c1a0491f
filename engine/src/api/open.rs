//! The two calls that take [`Options`] to a directory.

use std::path::Path;

use super::db::Db;
use crate::admin::{self, Salvaged};
use crate::engine::Engine;
#[cfg(doc)]
use crate::error::Error;
use crate::error::Result;
use crate::lifecycle::Skipped;
use crate::options::Options;

impl Options {
    /// Opens the database in the directory `path`, and recovers it if it was not closed.
    ///
    /// # Errors
    ///
    /// | Cause | Errors |
    /// | --- | --- |
    /// | It is open already | [`Error::Locked`] |
    /// | It is missing, and `read_only` or `create` forbids making it | [`Error::NotFound`] |
    /// | A setting | [`Error::InvalidInput`], [`Error::DirectIoUnsupported`], [`Error::Tier`] |
    /// | The key | [`Error::KeyRequired`], [`Error::WrongKey`], [`Error::NotEncrypted`] |
    /// | Its files | [`Error::Foreign`], [`Error::NewerFormat`], [`Error::Corrupt`] |
    /// | The disk | [`Error::Io`], [`Error::DiskFull`], [`Error::Halted`] |
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        Engine::open(self, path.as_ref(), None).map(Db::new)
    }

    /// Copies all that can still be read of the damaged database in `from` into the new or empty
    /// directory `to`, and says what is lost. The original is left untouched. The copy has these
    /// options' key and compression, and the original's mode and owner.
    ///
    /// # Errors
    ///
    /// Those of a read-only [`open`](Self::open), with [`Error::Corrupt`] only if the data file is
    /// missing or neither copy of its header can be read. [`Error::NotEmpty`] if `to` holds files,
    /// and [`Error::DiskFull`] or [`Error::Io`] from writing there.
    pub fn salvage(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<Salvaged> {
        let mut skipped = Skipped::default();
        let mut options = self.clone().read_only(true);
        options.tier = None;
        let engine = Engine::open(&options, from.as_ref(), Some(&mut skipped))?;
        admin::salvage(&engine.tree, skipped, &engine.options_for_copy(self)?, to.as_ref())
    }
}
