//! Every read of a table: as it is now, as of a snapshot, or under a transaction's own writes.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use nvcache::os::Local;
use smallvec::SmallVec;
use tierstone_btree::{Key, KeyRange, Snapshot, ValueBuffer};

use super::bounds::{KeyBounds, ends};
use super::edges::{Asked, Edges};
use super::merge::OwnWrites;
use super::own::{ReadSet, Shadows};
use super::pending::Pending;
use super::scan::{Context, Scan};
use super::table::Table;
use crate::engine::Engine;
use crate::error::{Lift, Result};
use crate::writes::{Rows, WriteSet};

/// About how much a range holds. Each figure is usually within a factor of two once there are 10,000
/// rows, and exact if they lie in 16 pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// The number of rows.
    pub rows: u64,
    /// The bytes of their keys and values, before compression.
    pub bytes: u64,
}

/// What a transaction adds to its snapshot.
#[derive(Clone, Copy)]
pub(super) struct Own<'a> {
    pub writes: &'a WriteSet,
    pub shadows: &'a OnceLock<Arc<Shadows>>,
    pub edges: &'a OnceLock<Local<Box<Edges>>>,
    pub reads: Option<&'a Arc<ReadSet>>,
}

/// A table of an open database. Without a snapshot, it has not been dropped.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub engine: &'a Engine,
    pub table: &'a Table,
    pub at: Option<&'a Snapshot>,
    pub own: Option<Own<'a>>,
}

/// Where a value is lent from. One that fits needs no allocation.
type Lent = SmallVec<[u8; 1024]>;

impl View<'_> {
    /// Reads a key of the tree, unless that would take I/O.
    #[inline]
    fn read_resident(self, key: &[u8], out: &mut impl ValueBuffer) -> Option<bool> {
        let counts = &self.engine.counts;
        if let Some(Own { writes, reads, .. }) = self.own {
            if let Some(own) = writes.get(key) {
                counts.other_gets.increment();
                return Some(own.inspect(|value| out.copy_from(value)).is_some());
            }
            reads.inspect(|reads| reads.add_key(key));
        }
        let found = self.engine.tree.get_resident(key, self.at, out);
        if found.is_some() { &counts.resident_gets } else { &counts.other_gets }.increment();
        found
    }

    #[inline]
    fn read(self, key: &[u8], out: &mut impl ValueBuffer) -> Result<bool> {
        let key = self.table.state.key(key)?;
        match self.read_resident(&key, out) {
            Some(found) => Ok(found),
            None => self.engine.tree.get(&key, self.at, out).lift(),
        }
    }

    fn resident_bytes(self, key: &Key) -> Option<Option<Bytes>> {
        let mut value = Vec::new();
        Some(self.read_resident(key, &mut value)?.then(|| value.into()))
    }

    #[inline]
    pub fn get_vec(self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.read(key, &mut value)?.then_some(value))
    }

    #[inline]
    pub fn get(self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.get_vec(key)?.map(Bytes::from))
    }

    #[inline]
    pub fn get_with<R>(self, key: &[u8], f: impl FnOnce(&[u8]) -> R) -> Result<Option<R>> {
        let mut value = Lent::new();
        Ok(self.read(key, &mut value)?.then(|| f(&value)))
    }

    pub fn contains_key(self, key: &[u8]) -> Result<bool> {
        self.read(key, &mut ())
    }

    pub fn get_async(view: Result<Self>, key: &[u8]) -> Pending<Option<Bytes>> {
        let start = |view: Self| {
            let key = view.table.state.key(key)?;
            Ok(match view.resident_bytes(&key) {
                Some(value) => Pending::ready(Ok(value)),
                None => Pending::new(
                    &view.table.engine,
                    view.engine.offload.reads.start(key, view.at.cloned()),
                ),
            })
        };
        view.and_then(start).unwrap_or_else(|error| Pending::ready(Err(error)))
    }

    /// Its snapshot, or else a new one in which the table exists.
    #[inline]
    fn snapshot(self) -> Result<Snapshot> {
        self.at.cloned().map_or_else(
            || {
                let snapshot = self.engine.tree.snapshot();
                self.table.state.check_exists().map(|()| snapshot)
            },
            Ok,
        )
    }

    pub fn get_many<K: AsRef<[u8]>>(
        self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Bytes>>> {
        let keys = keys
            .into_iter()
            .map(|key| self.table.state.key(key.as_ref()))
            .collect::<Result<Vec<_>>>()?;
        // The caller's iterator may have forked.
        self.table.engine.get()?;
        let (snapshot, mut missing) = (self.snapshot()?, Vec::new());
        let view = View { at: Some(&snapshot), ..self };
        let mut look_up = |(place, key)| {
            view.resident_bytes(&key).unwrap_or_else(|| {
                missing.push((place, key));
                None
            })
        };
        let mut values = Vec::from_iter(keys.into_iter().enumerate().map(&mut look_up));
        if !missing.is_empty() {
            self.engine.offload.reads.get_many(missing, &snapshot, &mut values)?;
        }
        Ok(values)
    }

    #[inline]
    pub fn scan(view: Result<Self>, table: &Table, range: KeyRange) -> Scan {
        let context = view.as_ref().ok().and_then(|view| view.own).and_then(
            |Own { writes, shadows, reads, .. }| {
                let own = || OwnWrites {
                    writes: writes.clone(),
                    shadows: shadows.get_or_init(Arc::default).clone(),
                };
                let (own, reads) = ((!writes.is_empty()).then(own), reads.cloned());
                (own.is_some() || reads.is_some()).then(|| Box::new(Context { own, reads }))
            },
        );
        let counted = view.inspect(|view| view.engine.counts.scans.increment());
        Scan::new(table, counted.and_then(Self::snapshot), range, context)
    }

    /// The first row, or the last if `backward`.
    pub fn edge(self, backward: bool) -> Result<Option<(Bytes, Bytes)>> {
        let (tree, table) = (&*self.engine.tree, &*self.table.state);
        if let (Some(Own { writes, edges, reads: None, .. }), Some(snapshot)) = (self.own, self.at)
            && !writes.is_empty()
            && let Some(edges) = edges.get_or_init(|| Local::new(Box::default())).get()
            && let Some(found) = edges.find(&Asked { tree, snapshot, writes, table, backward })
        {
            self.engine.counts.scans.increment();
            return found;
        }
        let mut rows = Self::scan(Ok(self), self.table, table.range());
        if backward { rows.next_back() } else { rows.next() }.transpose()
    }

    pub fn len(self) -> Result<u64> {
        let (mut keys, mut len) =
            (Self::scan(Ok(self), self.table, self.table.state.range()).keys(), 0);
        while keys.next_ref().transpose()?.is_some() {
            len += 1;
        }
        Ok(len)
    }

    pub fn is_empty(self) -> Result<bool> {
        Ok(Self::scan(Ok(self), self.table, self.table.state.range())
            .keys()
            .next_ref()
            .transpose()?
            .is_none())
    }

    pub fn estimate(self, range: &impl KeyBounds) -> Result<Estimate> {
        let (range, prefix_len) =
            (self.table.state.resolve(ends(range)), self.table.state.prefix_len());
        let writes = self.own.map(|own| own.writes);
        let size_of = |key: &[u8], len| {
            writes.is_none_or(|own| own.get(key).is_none()).then_some(key.len() - prefix_len + len)
        };
        let (mut rows, mut bytes) =
            self.engine.tree.estimate(&range, &self.snapshot()?, size_of).lift()?;
        for row in writes
            .iter()
            .flat_map(|own| Rows::Packed(own.rows()).within(&range))
            .filter(|row| row.value.is_some())
        {
            (rows, bytes) = (rows + 1, bytes + (row.size() - prefix_len) as u64);
        }
        if let Some(reads) = self.own.and_then(|own| own.reads) {
            reads.add_range(range);
        }
        Ok(Estimate { rows, bytes })
    }
}
