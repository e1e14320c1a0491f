//! Batches: writes that commit together, and depend on nothing that was read.

use std::fmt;

use super::bounds::KeyBounds;
use super::draft::Draft;
use super::pending::Pending;
use super::table::Table;
use crate::commit::Circumstances;
use crate::durability::Durability;
#[cfg(doc)]
use crate::error::Error;
use crate::error::Result;

/// Writes that take effect together or not at all, in any tables. It reads nothing, and so holds no
/// snapshot and never conflicts. Of two writes to one key the later counts. Dropping it discards them.
///
/// ```
/// # fn main() -> tierstone::Result<()> {
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = tierstone::Db::open(dir.path())?;
/// let (users, emails) = (db.table("users")?, db.table("emails")?);
/// let mut batch = db.batch();
/// batch.put(&users, "7", "Ada")?;
/// batch.put(&emails, "ada@example.com", "7")?;
/// batch.commit()?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// Those of a [`Table`]'s writes, and [`Error::InvalidInput`] for a table of another database. A call
/// that fails leaves the batch as it was.
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch(pub(super) Draft);

impl Batch {
    /// Sets the value of `key`.
    pub fn put(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.0.write(table, key.as_ref(), Some(value.as_ref()))
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, table: &Table, key: impl AsRef<[u8]>) -> Result<()> {
        self.0.write(table, key.as_ref(), None)
    }

    /// Removes every key that is in `range` when the batch commits, and its own earlier writes there.
    pub fn delete_range(&mut self, table: &Table, range: impl KeyBounds) -> Result<()> {
        self.0.delete_range(table, &range)
    }

    /// Asks for more durability than the database's own, as
    /// [`Transaction::set_durability`](crate::Transaction::set_durability) does.
    pub fn set_durability(&mut self, durability: Durability) -> Result<()> {
        self.0.set_durability(durability)
    }

    /// Makes all of its writes visible at once.
    ///
    /// # Errors
    ///
    /// Those of [`Transaction::commit`](crate::Transaction::commit), but never [`Error::Conflict`].
    pub fn commit(self) -> Result<()> {
        self.0.commit(Circumstances::default())
    }

    /// Commits without blocking, as [`Transaction::commit_async`](crate::Transaction::commit_async) does.
    pub fn commit_async(self) -> Pending<()> {
        self.0.commit_async()
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("bytes", &self.0.submission.writes.size())
            .finish_non_exhaustive()
    }
}
