//! The calls that take [`Options`] to a directory.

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
    /// | It is open already, unless both opens are read-only | [`Error::Locked`] |
    /// | It is missing, and `read_only` or `create` forbids making it | [`Error::NotFound`] |
    /// | A setting | [`Error::InvalidInput`], [`Error::DirectIoUnsupported`], [`Error::Tier`] |
    /// | The key | [`Error::KeyRequired`], [`Error::WrongKey`], [`Error::NotEncrypted`] |
    /// | Its files | [`Error::Foreign`], [`Error::NewerFormat`], [`Error::Corrupt`] |
    /// | The disk | [`Error::Io`], [`Error::DiskFull`], [`Error::Halted`] |
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        Engine::open(self, path.as_ref(), None).map(Db::new)
    }

    /// Reads the database in the directory `path`, which a writer in this process or another may have
    /// open. The result is read-only and never changes: it has every commit that was acknowledged
    /// before this call or, under [`Durability::Checkpoint`](crate::Durability::Checkpoint), the last
    /// checkpoint. It may also have commits that are logged and still wait for their sync.
    /// [`Db::refresh`] gives a later state.
    ///
    /// The writer never waits for it, and may close, crash and reopen meanwhile. It keeps the blocks
    /// of this state until this is closed or its process ends. The log since the last checkpoint is
    /// replayed into memory. No write permission is needed, and no [`tier`](Self::tier) is used.
    ///
    /// ```
    /// # fn main() -> tierstone::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// let db = tierstone::Db::open(dir.path())?;
    /// db.put("tea", "3")?;
    /// let view = tierstone::Options::new().attach(dir.path())?;
    /// db.put("tea", "4")?;
    /// assert_eq!(view.refresh()?.get("tea")?.unwrap(), "4");
    /// assert_eq!(view.get("tea")?.unwrap(), "3");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of a read-only [`open`](Self::open). It gives [`Error::Locked`] only if release 1 has the
    /// database open, while it is being created, or beside a writer on a system other than Linux.
    pub fn attach(&self, path: impl AsRef<Path>) -> Result<Db> {
        Engine::attach(self, path.as_ref()).map(Db::new)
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
