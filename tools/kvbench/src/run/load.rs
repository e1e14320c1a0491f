//! Brings each database to the state in which the run starts.
//!
//! The manifest says "loaded" only after the last record is written, so a load that was cut short
//! is done again and never mistaken for data.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use nvcache::Backing;
use tierstone::{Compression, Options, Table};

use super::manifest::Manifest;
use super::outcome::Outcome;
use super::session::Session;
use super::shard::{Shard, Tables, index_key};
use super::{Setup, progress, site, spawn};
use crate::generate::{Key, KeyFormat, Random, Values, hashed_in_key_order, stream};
use crate::workload::Workload;

/// A bulk load ends in a sync, which a small table does not repay.
const MIN_BULK_RECORDS: u64 = 5000;

/// Loading threads claim records, and report progress, this many at a time.
const CHUNK: u64 = 1000;

/// Tells the load's random streams from the workers'.
const STREAM: u64 = u64::MAX;

pub fn prepare(workload: &Workload, setup: &Setup, outcome: &mut Outcome) -> Result<Vec<Shard>> {
    let databases = workload.data.databases;
    let dirs = (0..databases).map(|database| match databases {
        1 => setup.dir.clone(),
        _ => setup.dir.join(format!("db{database:02}")),
    });
    let bar = progress::bar("load", workload.data.records());
    let loader = Loader { workload, setup, bar: &bar };
    let name = |dir: &Path| format!("database {}", dir.display());

    // Whatever can be refused is, before anything changes and before a long load.
    let found = dirs.clone().map(|dir| loader.inspect(&dir).with_context(|| name(&dir)));
    let found = found.collect::<Result<Vec<_>>>()?;
    if found.iter().all(Option::is_none) {
        loader.ensure_room()?;
    }
    if let Some(tier) = &setup.tier {
        tier.open(Backing::Direct)?;
    }
    let prepare = |(dir, found): (PathBuf, _)| {
        loader.prepare(&dir, found, outcome).with_context(|| name(&dir))
    };
    dirs.zip(found).map(prepare).collect()
}

struct Loader<'a> {
    workload: &'a Workload,
    setup: &'a Setup,
    bar: &'a ProgressBar,
}

impl Loader<'_> {
    fn prepare(&self, dir: &Path, found: Option<Manifest>, outcome: &mut Outcome) -> Result<Shard> {
        let Workload { load, engine, .. } = self.workload;
        let plain = &self.setup.options;
        let with_tier = self.setup.tier.iter().cloned().fold(plain.clone(), Options::tier);
        let open =
            |options: &Options, manifest| Shard::new(dir.into(), options.open(dir)?, manifest);

        let manifest = match found {
            Some(loaded) if loaded.present.is_some() => loaded,
            unfinished => {
                if let Some(unfinished) = unfinished {
                    open(plain, unfinished)?.drop_tables()?;
                }
                self.ensure_room()?;
                Manifest::new(self.workload)
            }
        };
        let (stored, asked) = (&manifest.blocks, Manifest::new(self.workload).blocks);
        if *stored != asked {
            let dir = dir.display();
            let warning = format!("{dir} was loaded with {stored}, so only new blocks get {asked}");
            outcome.warnings.push(warning);
        }
        let db = if load.reopen { plain } else { &with_tier }.open(dir)?;
        manifest.save(&db)?;
        let is_loaded = manifest.present.is_some();
        let mut shard = Shard::new(dir.into(), db, manifest)?;
        if is_loaded {
            outcome.load.reused = true;
        } else {
            let start = Instant::now();
            self.fill(&mut shard)?;
            outcome.load.add(self.bar.position(), start.elapsed());
        }
        if load.reopen && !self.setup.interrupted() {
            let manifest = shard.manifest();
            shard.db.close()?;
            drop(shard);
            shard = open(&with_tier.read_only(engine.read_only), manifest)?;
        }
        if load.preload {
            self.preload(&shard)?;
        }
        Ok(shard)
    }

    /// The manifest of the data in `dir`, which will serve or is unfinished. It changes nothing.
    fn inspect(&self, dir: &Path) -> Result<Option<Manifest>> {
        let Workload { load, data, .. } = self.workload;
        let stored = match Manifest::find(dir, &self.setup.options)? {
            Some(mut stored) if stored.present.is_some() => {
                stored.adopt(data, load.create)?;
                return Ok(Some(stored));
            }
            stored => stored,
        };
        ensure!(
            data.databases == 1 || Manifest::find(&self.setup.dir, &self.setup.options)?.is_none(),
            "its parent is a database itself; name another --dir"
        );
        ensure!(
            load.create,
            "create=false, but there is no data: first load it into the same --dir"
        );
        Ok(stored)
    }

    /// Refuses if even a lower bound on the records not yet loaded does not fit.
    fn ensure_room(&self) -> Result<()> {
        let Workload { data, engine, .. } = self.workload;
        let percent = match engine.compression {
            Compression::None => 100,
            _ => 100 - u64::from(data.values.compressibility),
        };
        let value = u64::from(data.values.fields * data.values.field_size.min()) * percent / 100;
        let left = data.records().saturating_sub(self.bar.position());
        site::ensure_room(&self.setup.dir, left.saturating_mul(value + 1))
    }

    fn fill(&self, shard: &mut Shard) -> Result<()> {
        self.fill_collection(shard, &shard.main, shard.data.main.records, shard.index.as_ref())?;
        if let (Some(tables), Some(scanned)) = (&shard.scanned, &shard.data.scanned) {
            self.fill_collection(shard, tables, scanned.records, None)?;
        }
        if self.setup.interrupted() {
            return Ok(());
        }
        shard.mark_loaded();
        shard.save_manifest()?;
        if self.workload.load.compact {
            shard.db.compact()?;
        }
        Ok(())
    }

    fn fill_collection(
        &self,
        shard: &Shard,
        tables: &Tables,
        records: u64,
        index: Option<&Table>,
    ) -> Result<()> {
        let bulk = self.workload.load.bulk
            && index.is_none()
            && records / tables.all.len() as u64 >= MIN_BULK_RECORDS;
        match shard.data.keys {
            KeyFormat::Decimal { .. } if bulk => (tables.all.iter().enumerate())
                .try_for_each(|(at, table)| self.bulk_load(table, tables.members(at, records))),
            KeyFormat::Ycsb { hashed: true, digits } if bulk && tables.all.len() == 1 => {
                self.bulk_load(&tables.all[0], hashed_in_key_order(records, digits))
            }
            _ => {
                let next = AtomicU64::new(0);
                let insert = || self.insert(shard, tables, records, index, &next);
                std::thread::scope(|scope| {
                    let threads = (0..self.workload.load.threads).map(|_| spawn(scope, insert));
                    let threads = threads.collect::<Result<Vec<_>>>()?;
                    threads
                        .into_iter()
                        .try_for_each(|thread| thread.join().expect("a loader panicked"))
                })
            }
        }
    }

    /// Loads the keys that spell `numbers`, which come in key order.
    fn bulk_load(&self, table: &Table, numbers: impl Iterator<Item = u64>) -> Result<()> {
        let data = &self.workload.data;
        let (mut keys, values) = (Key::new(data.keys), Values::new(data.values));
        let mut random = self.random(self.bar.position());
        let rows = numbers.take_while(|_| !self.setup.interrupted()).zip(1..);
        let count = table.bulk_load(rows.map(|(number, row): (u64, u64)| {
            if row % CHUNK == 0 {
                self.bar.inc(CHUNK);
            }
            let (key, mut value) = (keys.spelling(number), Vec::new());
            values.fill(key, 0..values.draw_length(&mut random), &mut random, &mut value);
            (key.to_vec(), value)
        }))?;
        self.bar.inc(count % CHUNK);
        Ok(())
    }

    /// One thread's part in writing records `0..records`, of which `next` is the first unclaimed.
    fn insert(
        &self,
        shard: &Shard,
        tables: &Tables,
        records: u64,
        index: Option<&Table>,
        next: &AtomicU64,
    ) -> Result<()> {
        let Workload { load, data, .. } = self.workload;
        let (mut keys, values) = (Key::new(data.keys), Values::new(data.values));
        let (mut value, mut entry) = (Vec::new(), Vec::new());
        let mut session = Session::default();
        // Keeps a transaction of large values well within the engine's limit.
        let most = (64 << 20) / data.values.max_size;
        let (ops_per_txn, mut written) = (u64::from(load.ops_per_txn.min(most)), 0u64);
        loop {
            let first = next.fetch_add(CHUNK, Ordering::Relaxed);
            let chunk = first..records.min(first + CHUNK);
            if chunk.is_empty() || self.setup.interrupted() {
                return Ok(session.commit()?);
            }
            let mut random = self.random(first);
            for record in chunk.clone() {
                if ops_per_txn > 0 && !session.in_transaction() {
                    session.begin(&shard.db);
                }
                let key = keys.of(record);
                values.fill(key, 0..values.draw_length(&mut random), &mut random, &mut value);
                session.put(tables.of(record), key, &value)?;
                if let Some(index) = index {
                    session.put(index, index_key(value[0], key, &mut entry), &[])?;
                }
                written += 1;
                if written.is_multiple_of(ops_per_txn) {
                    session.commit()?;
                }
                if load.checkpoint_every.is_some_and(|every| written.is_multiple_of(every)) {
                    shard.db.checkpoint()?;
                }
            }
            self.bar.inc(chunk.end - chunk.start);
        }
    }

    fn random(&self, first_record: u64) -> Random {
        stream(self.workload.seed, &[STREAM, first_record])
    }

    fn preload(&self, shard: &Shard) -> Result<()> {
        for table in &shard.main.all {
            let mut rows = table.scan(..);
            while !self.setup.interrupted() && rows.next_ref().transpose()?.is_some() {}
        }
        Ok(())
    }
}
