//! Random calls to one open database, each checked against the model.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::PathBuf;

use tierstone::{Bytes, Db, Durability, Error, Options, Result, Snapshot, Table, testing};

use super::input::Input;
use super::reads::{OpenScan, Reader};
use super::state::{History, Op, Rows, State, Survives};
use super::transactions::{OpenTransaction, Span, modified};

const TABLE_NAMES: [&str; 4] = ["a", "b", "c", "d"];

pub(super) struct Session<'a> {
    pub db: Db,
    pub history: &'a mut History,
    pub input: &'a mut Input,
    durability: Durability,
    /// A directory that does not exist yet, for a backup.
    backup_dir: Option<PathBuf>,
    /// A finished backup, and what it must hold.
    pub backup: Option<(PathBuf, State)>,
    transactions: Vec<OpenTransaction>,
    snapshots: Vec<(Snapshot, Vec<(Table, Rows)>)>,
    scans: Vec<OpenScan>,
}

/// Checks that a backup opens, verifies and holds `expected`.
pub(super) fn check_backup(options: &Options, (dir, expected): &(PathBuf, State)) {
    let copy = options.clone().read_only(true).open(dir).expect("a backup opens");
    assert_eq!(copy.verify().expect("a backup verifies").rows, expected.row_count());
    let found = State::read(&copy).expect("a backup reads");
    assert!(found == *expected, "a wrong backup: {}", expected.difference(&found));
}

impl<'a> Session<'a> {
    pub fn new(
        db: Db,
        durability: Durability,
        backup_dir: PathBuf,
        history: &'a mut History,
        input: &'a mut Input,
    ) -> Self {
        let (transactions, snapshots, scans) = Default::default();
        Self {
            db,
            history,
            input,
            durability,
            backup_dir: Some(backup_dir),
            backup: None,
            transactions,
            snapshots,
            scans,
        }
    }

    /// After a failure, the model cannot tell which transactions must conflict.
    pub fn abort_transactions(&mut self) {
        self.transactions.clear();
    }

    fn record(&mut self, ops: Vec<Op>, survives: Survives, result: Result<()>) -> Result<()> {
        match result {
            Ok(()) => {
                for txn in &mut self.transactions {
                    txn.overwritten.extend(ops.iter().filter_map(Span::of));
                }
                self.history.commit(ops, survives);
            }
            Err(_) => self.history.doubt(ops),
        }
        result
    }

    fn commit(&mut self, op: Op, result: Result<()>) -> Result<()> {
        // An empty range is not committed, and so promises nothing of earlier commits.
        let skipped = Span::of(&op).is_some_and(|span| span.is_empty());
        if skipped {
            result
        } else {
            self.record(vec![op], Survives::commit_of(self.durability), result)
        }
    }

    fn made_durable(&mut self, result: Result<()>) -> Result<()> {
        result.inspect(|()| self.history.promise(Survives::PowerLoss))
    }

    fn table_name(&mut self) -> String {
        let names = self.history.now.0.keys();
        names.clone().nth(self.input.rng.usize(..names.len())).expect("it is in range").clone()
    }

    pub fn step(&mut self) -> Result<()> {
        let name = self.table_name();
        let table = self.db.open_table(&name)?;
        match self.input.rng.u32(..1000) {
            0..340 => self.write(name, &table),
            340..360 => self.pop(name, &table),
            360..400 => self.scatter(name, &table),
            400..520 => Reader::Latest(&table).check(&self.history.now.0[&name], self.input),
            520..720 => self.transaction(),
            720..820 => self.long_read(&name, &table),
            820..850 => self.change_tables(name),
            850..865 => self.bulk_load(name, &table),
            865..945 => testing::run_background(&self.db),
            945..965 => self.made_durable(self.db.sync()),
            965..982 => self.made_durable(self.db.checkpoint()),
            982..987 => self.made_durable(self.db.compact()),
            987..990 => self.made_durable(testing::shrink_as_if_idle(&self.db)),
            990..995 => self.verify(),
            _ => self.back_up(),
        }
    }

    fn write(&mut self, name: String, table: &Table) -> Result<()> {
        let (key, value) = (self.input.key(), self.input.value());
        let old = self.history.now.0[&name].get(&key).cloned();
        let (new, result) = match self.input.rng.u32(..100) {
            0..3 => {
                let bounds = self.input.short_bounds();
                return self
                    .commit(Op::DeleteRange(name, bounds.clone()), table.delete_range(bounds));
            }
            3..20 => (None, table.delete(&key)),
            20..30 => {
                let offset = self.input.rng.usize(..100);
                (Some(modified(old.as_ref(), offset, &value)), table.modify(&key, offset, &value))
            }
            30..34 => {
                let wrong = if old.is_some() && self.input.rng.bool() {
                    None
                } else {
                    Some(&b"not it"[..])
                };
                assert!(!table.compare_and_swap(&key, wrong, Some(&value))?);
                return Ok(());
            }
            40..44 => {
                let updated = table.update(&key, |found| {
                    assert!(found == old.as_deref(), "an update saw a wrong value");
                    Some(value.to_vec())
                });
                (Some(value.clone()), updated.map(|new| assert!(new == Some(value))))
            }
            34..40 => {
                let new = Some(value).filter(|_| self.input.rng.bool());
                let swapped = table.compare_and_swap(&key, old.as_deref(), new.as_deref());
                (new, swapped.map(|swapped| assert!(swapped)))
            }
            _ => (Some(value.clone()), table.put(&key, value)),
        };
        self.commit(Op::Set(name, key, new), result)
    }

    /// Takes rows from one end, as from a queue, which leaves deletions where scans start.
    fn pop(&mut self, name: String, table: &Table) -> Result<()> {
        let backward = self.input.one_in(3);
        for _ in 0..self.input.rng.u32(..50) {
            let mut keys = self.history.now.0[&name].keys().cloned();
            let expected = if backward { keys.next_back() } else { keys.next() };
            let found = if backward { table.last() } else { table.first() }?;
            assert!(found.map(|row| row.0.to_vec()) == expected, "a wrong end of a queue");
            let Some(key) = expected else { break };
            self.commit(Op::Set(name.clone(), key.clone(), None), table.delete(key))?;
        }
        Ok(())
    }

    /// A few small changes each to many leaves, a few times over, which is what gets spilled.
    fn scatter(&mut self, name: String, table: &Table) -> Result<()> {
        for _ in 0..self.input.rng.u32(1..8) {
            let rows: BTreeMap<_, _> = (0..self.input.rng.u32(10..60))
                .map(|_| (self.input.key(), self.input.small_change()))
                .collect();
            let mut batch = self.db.batch();
            for (key, value) in &rows {
                match value {
                    Some(value) => batch.put(table, key, value)?,
                    None => batch.delete(table, key)?,
                }
            }
            let ops = rows.into_iter().map(|(key, value)| Op::Set(name.clone(), key, value));
            self.record(ops.collect(), Survives::commit_of(self.durability), batch.commit())?;
        }
        Ok(())
    }

    fn transaction(&mut self) -> Result<()> {
        let at = self.input.rng.usize(..3);
        let mut open = match at < self.transactions.len() {
            true => self.transactions.swap_remove(at),
            false => OpenTransaction::begin(&self.db, &self.history.now),
        };
        for _ in 0..[1, 1, 3, 3, 10, 150][self.input.rng.usize(..6)] {
            open.step(&self.db.clone(), self.table_name(), self.input)?;
        }
        match self.input.rng.u32(..10) {
            0 => return Ok(()),
            1..4 => {
                self.transactions.push(open);
                return Ok(());
            }
            _ => {}
        }
        let mut survives = Survives::commit_of(self.durability);
        if self.input.one_in(8) {
            open.txn.set_durability(Durability::Sync)?;
            survives = Survives::PowerLoss;
        }
        let must_conflict = open.must_conflict();
        match open.txn.commit() {
            Err(Error::Conflict { reason, .. }) => {
                assert!(must_conflict, "a needless conflict: {reason}")
            }
            result if open.claimed.iter().all(Span::is_empty) => result?,
            result => {
                assert!(result.is_err() || !must_conflict, "a conflict was missed");
                self.record(open.ops, survives, result)?;
                self.transactions
                    .iter_mut()
                    .for_each(|txn| txn.overwritten.extend(open.claimed.clone()));
            }
        }
        Ok(())
    }

    /// Opens, uses or closes a snapshot or a scan that lives through other steps.
    fn long_read(&mut self, name: &str, table: &Table) -> Result<()> {
        let at = self.input.rng.usize(..3);
        if self.input.rng.bool() {
            let mut scan = match at < self.scans.len() {
                true => self.scans.swap_remove(at),
                false => Reader::Latest(table).open_scan(&self.history.now.0[name], self.input),
            };
            let count = self.input.rng.usize(..100);
            if scan.check(self.input, count)? {
                self.scans.push(scan);
            }
        } else if let Some((snapshot, tables)) = self.snapshots.get(at) {
            for (table, rows) in tables {
                Reader::Snapshot(snapshot, table).check(rows, self.input)?;
            }
            if self.input.one_in(4) {
                self.snapshots.swap_remove(at);
            }
        } else {
            let tables = self.history.now.0.iter();
            let tables = tables.map(|(name, rows)| Ok((self.db.open_table(name)?, rows.clone())));
            self.snapshots.push((self.db.snapshot(), tables.collect::<Result<_>>()?));
        }
        Ok(())
    }

    fn change_tables(&mut self, name: String) -> Result<()> {
        let other = TABLE_NAMES[self.input.rng.usize(..TABLE_NAMES.len())].to_owned();
        if !self.history.now.0.contains_key(&other) && (name == "default" || self.input.rng.bool())
        {
            return self.commit(Op::Create(other.clone()), self.db.table(other).map(drop));
        }
        if name == "default" {
            return Ok(());
        }
        self.abort_transactions();
        match self.history.now.0.contains_key(&other) {
            true => self.commit(Op::Drop(name.clone()), self.db.drop_table(name)),
            false => self
                .commit(Op::Rename(name.clone(), other.clone()), self.db.rename_table(name, other)),
        }
    }

    fn bulk_load(&mut self, name: String, table: &Table) -> Result<()> {
        self.abort_transactions();
        let (appends, count) = (self.input.rng.bool(), self.input.rng.usize(..600));
        let from = if appends { self.input.key() } else { Vec::new() };
        if self.history.now.0[&name].range(from.clone()..).next().is_some() {
            let rest = (Bound::Included(from.clone()), Bound::Unbounded);
            self.commit(Op::DeleteRange(name.clone(), rest), table.delete_range(&from[..]..))?;
        }
        let rows = (0..count).map(|_| (self.input.key(), self.input.value()));
        let rows: BTreeMap<_, _> = rows.filter(|(key, _)| *key >= from).collect();
        let old = self.history.now.0[&name].clone();
        let load = |rows: &mut dyn Iterator<Item = (&Vec<u8>, &Bytes)>| match appends {
            true => table.bulk_append(rows),
            false => table.bulk_load(rows),
        };
        let before = self.db.snapshot();
        // Halfway, the table must still look as it did, and a checkpoint must not make the rows last.
        let mut input = rows.iter().enumerate().map(|(i, row)| {
            if i == rows.len() / 2 {
                let is_old = |len| len == old.len() as u64;
                assert!(table.len().ok().is_none_or(is_old), "a load showed before its end");
                let _ = self.db.checkpoint();
            }
            row
        });
        if self.input.one_in(5) && !rows.is_empty() {
            return match load(&mut input.chain(rows.first_key_value())) {
                Err(Error::InvalidInput { .. }) => Ok(()),
                other => other.map(|_| panic!("keys out of order were loaded")),
            };
        }
        let result = load(&mut input).map(|loaded| assert_eq!(loaded, rows.len() as u64));
        self.snapshots.push((before, vec![(table.clone(), old)]));
        let ops = rows.into_iter().map(|(key, value)| Op::Set(name.clone(), key, Some(value)));
        self.record(ops.collect(), Survives::PowerLoss, result)
    }

    pub fn verify(&mut self) -> Result<()> {
        self.made_durable(self.db.checkpoint())?;
        let verified = self.db.verify()?;
        assert_eq!(verified.rows, self.history.now.row_count());
        Ok(())
    }

    fn back_up(&mut self) -> Result<()> {
        if let Some(dir) = self.backup_dir.take() {
            self.db.backup(&dir)?;
            self.backup = Some((dir, self.history.now.clone()));
        }
        Ok(())
    }
}
