//! The handle of a database.

use std::fmt;
use std::ops::Deref;
use std::path::Path;

use super::batch::Batch;
use super::draft::Draft;
use super::handle::Handle;
use super::snapshot::Snapshot;
use super::table::Table;
use super::transaction::{Isolation, Transaction};
use crate::admin::{self, Verified};
use crate::catalog::Change;
use crate::commit::Checkpoints;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::metrics;
use crate::options::Options;
use crate::stats::Stats;

/// Only a transaction that defeats itself needs more than a dozen.
const TRANSACT_ATTEMPTS: u32 = 100;

/// An open database. It clones cheaply, and has all the methods of its default [`Table`].
///
/// Dropping the last handle (a `Db`, table, transaction, snapshot or scan) closes it. Call
/// [`close`](Self::close) to learn whether that succeeded.
///
/// Calls block. Async code has [`get_async`](Self::get_async) and
/// [`commit_async`](Transaction::commit_async), and makes the others on a thread that may block.
///
/// It belongs to the process that opened it. In a forked child every call gives [`Error::Forked`],
/// and dropping a handle does nothing.
///
/// # Errors
///
/// Beside those that it names, any method may give [`Error::Closed`], [`Error::Io`] or
/// [`Error::Corrupt`]. One that writes may also give [`Error::ReadOnly`], [`Error::DiskFull`] or
/// [`Error::Halted`].
#[derive(Clone)]
pub struct Db {
    default: Table,
}

impl Db {
    /// Opens the database in the directory `path` with the default [`Options`], creating it if
    /// need be. See [`Options::open`] for the errors.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    pub(super) fn new(engine: Engine) -> Self {
        let state = engine.catalog.default_table();
        Self { default: Table { engine: Handle::new(engine), state } }
    }

    fn table_named(&self, name: &str, create: bool) -> Result<Table> {
        let state = self
            .engine
            .get()?
            .catalog
            .open_table(name, create, |change| self.commit_change(change))?;
        Ok(Table { state, engine: self.engine.clone() })
    }

    pub(super) fn commit_change(&self, change: Change) -> Result<()> {
        self.engine.get()?.commit(change.into())
    }

    /// The table that the database's own methods use. Its name is `default`.
    pub fn default_table(&self) -> Table {
        self.default.clone()
    }

    /// Opens a table, creating it if need be.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] unless the name has 1 to 255 bytes.
    pub fn table(&self, name: impl AsRef<str>) -> Result<Table> {
        self.table_named(name.as_ref(), true)
    }

    /// Opens a table that exists.
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTable`], or [`Error::InvalidInput`] for a name that no table can have.
    pub fn open_table(&self, name: impl AsRef<str>) -> Result<Table> {
        self.table_named(name.as_ref(), false)
    }

    /// The names of all tables, sorted.
    pub fn tables(&self) -> Result<Vec<String>> {
        self.snapshot().tables()
    }

    /// Renames a table. Its open handles stay valid.
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTable`], [`Error::TableExists`], or [`Error::InvalidInput`] if `from` is the
    /// default table or either name is one that no table can have.
    pub fn rename_table(&self, from: impl AsRef<str>, to: impl AsRef<str>) -> Result<()> {
        self.engine
            .get()?
            .catalog
            .rename_table(from.as_ref(), to.as_ref(), |change| self.commit_change(change))
    }

    /// Exchanges the names of the two tables in each pair, all in one commit. As with
    /// [`rename_table`](Self::rename_table), open handles stay with their rows. To read several
    /// tables from the same side of a swap, open them with [`Snapshot::open_table`].
    ///
    /// ```
    /// # fn main() -> tierstone::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = tierstone::Db::open(dir.path())?;
    /// db.table("prices")?.put("tea", "3")?;
    /// db.table("new prices")?.put("tea", "4")?;
    /// db.swap_tables([("prices", "new prices")])?;
    /// assert_eq!(db.table("prices")?.get("tea")?.unwrap(), "4");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTable`], [`Error::TableBusy`], or [`Error::InvalidInput`] for the default
    /// table, a table that is named twice or a name that no table can have. No name changes then.
    pub fn swap_tables(
        &self,
        pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<()> {
        let pairs = Vec::from_iter(pairs);
        let names = Vec::from_iter(pairs.iter().map(|(a, b)| (a.as_ref(), b.as_ref())));
        self.engine.get()?.catalog.swap_tables(&names, |change| self.commit_change(change))
    }

    /// Removes a table and its rows. Its open handles then give [`Error::NoSuchTable`].
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTable`], [`Error::TableBusy`], or [`Error::InvalidInput`] for the default
    /// table or a name that no table can have.
    pub fn drop_table(&self, name: impl AsRef<str>) -> Result<()> {
        self.engine.get()?.catalog.drop_table(name.as_ref(), |change| self.commit_change(change))
    }

    /// Begins a batch of writes, which never conflicts.
    pub fn batch(&self) -> Batch {
        Batch(Draft::new(&self.engine))
    }

    /// Begins a transaction under snapshot isolation.
    pub fn begin(&self) -> Transaction {
        Transaction::begin(&self.engine, Isolation::Snapshot)
    }

    /// Begins a transaction whose reads and scanned ranges conflict too.
    pub fn begin_serializable(&self) -> Transaction {
        Transaction::begin(&self.engine, Isolation::Serializable)
    }

    /// Runs `work` in a transaction and commits it. After a conflict it runs it again, so `work`
    /// should have no other effects.
    ///
    /// One that keeps losing gets priority: other threads' writes to its keys then wait for it, for up
    /// to three times as long as `work` takes and 20 ms more. If it even loses over keys that differ each
    /// time, as at the head of a queue, that goes for the whole table.
    ///
    /// ```
    /// # fn main() -> tierstone::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = tierstone::Db::open(dir.path())?;
    /// let (inbox, archive) = (db.table("inbox")?, db.table("archive")?);
    /// db.transact(|txn| {
    ///     if let Some(letter) = txn.get(&inbox, "42")? {
    ///         txn.put(&archive, "42", letter)?;
    ///     }
    ///     txn.delete(&inbox, "42")
    /// })?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// That of `work`, which aborts the transaction, or [`Error::Conflict`] after 100 attempts.
    pub fn transact<R>(&self, work: impl FnMut(&mut Transaction) -> Result<R>) -> Result<R> {
        self.try_transact(work)
    }

    /// Like [`transact`](Self::transact), for work that can fail with an error of your own.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = tierstone::Db::open(dir.path()).unwrap();
    /// let claim = |name: &str| {
    ///     db.try_transact(|txn| -> Result<(), Box<dyn std::error::Error>> {
    ///         txn.put(&db, "last claim", name)?;
    ///         match txn.get(&db, name)? {
    ///             Some(_) => Err("that name is taken".into()),
    ///             None => Ok(txn.put(&db, name, "")?),
    ///         }
    ///     })
    /// };
    /// assert!(claim("ada").is_ok() && claim("bo").is_ok() && claim("ada").is_err());
    /// assert_eq!(db.get("last claim").unwrap().unwrap(), "bo");
    /// ```
    pub fn try_transact<R, E: From<Error>>(
        &self,
        work: impl FnMut(&mut Transaction) -> Result<R, E>,
    ) -> Result<R, E> {
        Transaction::run(&self.engine, Isolation::Snapshot, TRANSACT_ATTEMPTS, work)
    }

    /// Like [`transact`](Self::transact), in a transaction whose reads and scanned ranges conflict too.
    ///
    /// ```
    /// # fn main() -> tierstone::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = tierstone::Db::open(dir.path())?;
    /// // However many threads run this, the room gets one booking.
    /// db.transact_serializable(|txn| {
    ///     if txn.scan_prefix(&db, "room 7/").next().transpose()?.is_none() {
    ///         txn.put(&db, "room 7/ada", "")?;
    ///     }
    ///     Ok(())
    /// })?;
    /// # Ok(()) }
    /// ```
    pub fn transact_serializable<R>(
        &self,
        work: impl FnMut(&mut Transaction) -> Result<R>,
    ) -> Result<R> {
        self.try_transact_serializable(work)
    }

    /// The same, for work that can fail with an error of your own.
    pub fn try_transact_serializable<R, E: From<Error>>(
        &self,
        work: impl FnMut(&mut Transaction) -> Result<R, E>,
    ) -> Result<R, E> {
        Transaction::run(&self.engine, Isolation::Serializable, TRANSACT_ATTEMPTS, work)
    }

    /// A read-only view of all tables as they are now.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(&self.engine)
    }

    /// A later state of a database that came from [`Options::attach`], with every commit that was
    /// acknowledged before this call. This one stays as it is, and each is closed by itself. They share
    /// one cache, and the pages in it that have not changed.
    ///
    /// # Errors
    ///
    /// Those of `attach`, [`Error::FileLost`] if the data file has been removed or replaced, or
    /// [`Error::InvalidInput`] if this database is not attached.
    pub fn refresh(&self) -> Result<Self> {
        self.engine.get()?.refresh().map(Self::new)
    }

    /// Makes every commit so far survive a power loss.
    ///
    /// # Errors
    ///
    /// [`Error::Halted`] if the sync fails, [`Error::ReadOnly`], or an earlier failure of
    /// background work.
    pub fn sync(&self) -> Result<()> {
        self.engine.get()?.checkpointer.sync()
    }

    /// Writes every commit so far into the data file, and deletes the log that held them.
    /// Checkpoints also happen by themselves: see [`Options::checkpoint_interval`].
    pub fn checkpoint(&self) -> Result<()> {
        self.engine.get()?.checkpointer.checkpoint()
    }

    /// Gives free space back to the file system, while others read and write. A database that has
    /// had no commit for two minutes does most of that by itself. Blocks that an open
    /// snapshot needs stay where they are. But for those, the data file and the log then hold no
    /// value that was deleted or overwritten before this call.
    pub fn compact(&self) -> Result<()> {
        self.engine.get()?.compactor.compact()
    }

    /// Takes a checkpoint, unless the database takes no writes, and then checks the last one in
    /// the file: every checksum, the order of all keys, and that each byte is used once or free.
    ///
    /// # Errors
    ///
    /// [`Error::Corrupt`], with the place of the first damage, or [`Error::FileLost`].
    pub fn verify(&self) -> Result<Verified> {
        let Engine { tree, health, running, checkpointer, .. } = self.engine.get()?;
        admin::verify(tree, health, running.files(), checkpointer)
    }

    /// Copies the database as it is now into the new or empty directory `path`, while others read
    /// and write. The copy is compact and durable, and opens like the original, with the same key.
    /// It has the data file's mode, and its owner if this process may give that. It has the
    /// compression and the page size that this database writes with. If it is read-only or attached,
    /// those are what it was last written with, unless its options name others.
    ///
    /// # Errors
    ///
    /// [`Error::NotEmpty`] if `path` holds more than `lost+found`. A backup that fails leaves no
    /// database.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        self.backup_with(path, &self.engine.get()?.options)
    }

    /// Like [`backup`](Self::backup), but the copy has the encryption key, the compression and the
    /// page size of `options`. If they have no key, it is not encrypted.
    ///
    /// # Errors
    ///
    /// Those of `backup`, and [`Error::InvalidInput`] for options that no database opens with.
    pub fn backup_with(&self, path: impl AsRef<Path>, options: &Options) -> Result<()> {
        let engine = self.engine.get()?;
        let options = engine.options_for_copy(options)?;
        admin::backup(&engine.tree, &engine.health, &options, path.as_ref())
    }

    /// The present statistics.
    pub fn stats(&self) -> Stats {
        self.engine.get().map(Engine::stats).unwrap_or_default()
    }

    /// The present statistics in Prometheus's text format, to serve as `text/plain; version=0.0.4`.
    pub fn metrics(&self) -> String {
        metrics::prometheus(&self.stats())
    }

    /// Waits for the async calls under way, takes a last checkpoint, joins the threads,
    /// frees the cache and releases the lock. Every
    /// handle, and a second `close`, then gives [`Error::Closed`].
    ///
    /// # Errors
    ///
    /// Whatever failed the checkpoint, or an earlier failure of background work. The database is
    /// closed even so, and the next open recovers it if need be, as after a crash.
    pub fn close(&self) -> Result<()> {
        self.engine.get()?.close()
    }
}

impl Deref for Db {
    type Target = Table;

    #[inline]
    fn deref(&self) -> &Table {
        &self.default
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut db = f.debug_struct("Db");
        if let Ok(engine) = self.engine.get() {
            db.field("path", &engine.running.files().path());
        }
        db.finish_non_exhaustive()
    }
}
