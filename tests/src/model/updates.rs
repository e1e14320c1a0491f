//! Random updates to a table several times the size of the cache, each checked against the model.

use std::ops::Bound::{Excluded, Included};

use fastrand::Rng;
use tierstone::{Bytes, Db, Durability, Result};

use super::state::{History, Op, Survives};
use crate::data::key;

const TABLE: &str = "default";

pub(super) struct Updates<'a> {
    pub db: &'a Db,
    pub durability: Durability,
    pub history: &'a mut History,
    pub rng: &'a mut Rng,
    /// How many keys there are.
    pub rows: u64,
}

impl Updates<'_> {
    fn value(&mut self) -> Bytes {
        let len = if self.rng.u32(..2000) == 0 { 20_000 } else { self.rng.usize(50..150) };
        let mut value = vec![0; len];
        self.rng.fill(&mut value[..len / 2]);
        value.into()
    }

    /// Gives an empty table all its rows.
    pub fn load(&mut self) -> Result<()> {
        let rows: Vec<_> = (0..self.rows).map(|n| (key(n), self.value())).collect();
        self.db.bulk_load(rows.iter().cloned())?;
        let ops = rows.into_iter().map(|(k, v)| Op::Set(TABLE.into(), k.into(), Some(v)));
        self.history.commit(ops.collect(), Survives::PowerLoss);
        Ok(())
    }

    pub fn step(&mut self) -> Result<()> {
        let durable = match self.rng.u32(..200) {
            0..140 => return self.write(),
            140..190 => return self.read(),
            190..195 => self.db.sync(),
            195..199 => self.db.checkpoint(),
            _ => self.db.compact(),
        };
        durable.inspect(|()| self.history.promise(Survives::PowerLoss))
    }

    fn write(&mut self) -> Result<()> {
        let (mut txn, mut ops) = (self.db.begin(), Vec::new());
        if self.rng.u32(..30) == 0 {
            let start = self.rng.u64(..self.rows);
            let end = start + self.rng.u64(1..200);
            let bounds = (Included(key(start).into_bytes()), Excluded(key(end).into_bytes()));
            txn.delete_range(self.db, bounds.clone())?;
            ops.push(Op::DeleteRange(TABLE.into(), bounds));
        }
        for _ in 0..[1, 20, 100, 200][self.rng.usize(..4)] {
            let key = key(self.rng.u64(..self.rows));
            let value = (self.rng.u32(..20) > 0).then(|| self.value());
            match &value {
                Some(value) => txn.put(self.db, &key, value)?,
                None => txn.delete(self.db, &key)?,
            }
            ops.push(Op::Set(TABLE.into(), key.into(), value));
        }
        txn.commit().inspect(|()| self.history.commit(ops, Survives::commit_of(self.durability)))
    }

    fn read(&mut self) -> Result<()> {
        let (rows, from) =
            (&self.history.now.0[TABLE], key(self.rng.u64(..self.rows)).into_bytes());
        assert_eq!(self.db.get(&from)?.as_ref(), rows.get(&from), "a get is wrong");
        let found: Vec<_> = self.db.scan(&from[..]..).take(30).collect::<Result<_>>()?;
        let expected = rows.range(from..).take(30).map(|(key, value)| (&key[..], value));
        assert!(found.iter().map(|(key, value)| (&key[..], value)).eq(expected), "a scan is wrong");
        Ok(())
    }
}
