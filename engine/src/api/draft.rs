//! The writes of a transaction or a batch, from the first until they are committed.

use super::bounds::{KeyBounds, ends};
use super::handle::Handle;
use super::pending::Pending;
use super::table::Table;
use crate::commit::{Began, Circumstances, Submission};
use crate::durability::Durability;
use crate::engine::Engine;
use crate::error::{self, Result};
use crate::limits::check_value_len;
use crate::writes::Row;

/// A call that fails leaves it as it was.
pub(super) struct Draft {
    pub submission: Submission,
    /// A transaction's registration, which has evidence of conflicts kept.
    pub began: Option<Began>,
    pub engine: Handle,
}

impl Draft {
    pub fn new(engine: &Handle) -> Self {
        Self { submission: Submission::default(), began: None, engine: engine.lease() }
    }

    /// The engine, if `table` is of this database and takes writes.
    #[inline]
    pub fn engine_for_writing<'a>(&self, table: &'a Table) -> Result<&'a Engine> {
        let engine = table.engine_if_of(&self.engine)?;
        table.check_writable().map(|()| engine)
    }

    /// Whether a key of the tree may get a value of `len` bytes.
    #[inline]
    pub fn check_write(&self, table: &Table, key: &[u8], len: usize) -> Result<()> {
        check_value_len(len)?;
        let options = &self.engine_for_writing(table)?.options;
        let (writes, limit) = (&self.submission.writes, options.max_transaction_size);
        options.check_transaction_size(writes.size_with(key, table.state.prefix_len(), len, limit))
    }

    /// Adds a row that has been checked.
    #[inline]
    pub fn insert(&mut self, table: &Table, row: Row) {
        self.submission.writes.insert(row, table.state.prefix_len());
        self.submission.touch(&table.state);
    }

    #[inline]
    pub fn write(&mut self, table: &Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let key = table.state.key(key)?;
        let row = Row::new(&key, value);
        self.check_write(table, &key, row.value_len()).map(|()| self.insert(table, row))
    }

    pub fn delete_range(&mut self, table: &Table, range: &impl KeyBounds) -> Result<()> {
        let range = table.state.resolve(ends(range));
        let size = self.submission.writes.size_with_range(&range);
        self.engine_for_writing(table)?.options.check_transaction_size(size)?;
        if !range.is_empty() {
            self.submission.writes.delete_range(range, table.state.prefix_len());
            self.submission.touch(&table.state);
        }
        Ok(())
    }

    pub fn set_durability(&mut self, durability: Durability) -> Result<()> {
        let own = self.engine.get()?.options.durability;
        if durability.strength() < own.strength() {
            let detail =
                format!("a transaction cannot ask for {durability:?} in a {own:?} database");
            return Err(error::invalid(detail));
        }
        self.submission.sync = durability != own;
        Ok(())
    }

    #[inline]
    pub fn commit(mut self, circumstances: Circumstances) -> Result<()> {
        let submission = std::mem::take(&mut self.submission);
        let Engine { committer, checkpointer, counts, health, .. } = self.engine.get()?;
        if submission.is_empty() {
            return if submission.sync { checkpointer.sync() } else { health.check_open() };
        }
        let numbered = submission.apply(committer, &**checkpointer, counts, circumstances)?;
        self.began.take().inspect(|&began| committer.end_transaction(began));
        numbered.finish(&**checkpointer)
    }

    pub fn commit_async(mut self) -> Pending<()> {
        if self.submission.is_empty() && !self.submission.sync {
            return Pending::ready(self.commit(Circumstances::default()));
        }
        let submission = std::mem::take(&mut self.submission);
        let started = self
            .engine
            .get()
            .and_then(|engine| engine.offload.commits.start(submission, self.began));
        self.began.take_if(|_| started.is_ok());
        Pending::new(&self.engine, started)
    }
}

impl Drop for Draft {
    #[inline]
    fn drop(&mut self) {
        if let (Some(began), Ok(engine)) = (self.began, self.engine.get()) {
            engine.committer.end_transaction(began);
        }
    }
}
