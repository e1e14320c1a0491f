//! The keys that a commit has to do with.

use smallvec::SmallVec;
use tierstone_btree::{Key, KeyRange};

use crate::catalog::TableId;
use crate::log::Batch;
use crate::writes::Rows;

/// A commit's keys: those that it writes or has read for update, and any that it has only read.
#[derive(Clone, Copy, Default)]
pub(crate) struct Footprint<'a> {
    pub batch: Batch<'a>,
    pub locked: Rows<'a>,
    /// Later writes to these defeat it, but they defeat nobody. The ranges are sorted and disjoint.
    pub read_keys: Rows<'a>,
    pub read: &'a [KeyRange],
}

impl<'a> Footprint<'a> {
    /// The part that other transactions can lose to.
    #[inline]
    pub(super) fn written(self) -> Self {
        Self { batch: self.batch, locked: self.locked, ..Self::default() }
    }

    /// How many keys and ranges it has.
    #[inline]
    pub(super) fn len(self) -> usize {
        self.batch.len() + self.locked.len() + self.read_keys.len() + self.read.len()
    }

    #[inline]
    fn all_rows(self) -> [Rows<'a>; 3] {
        [self.batch.rows, self.locked, self.read_keys]
    }

    /// Its single keys, in no order.
    #[inline]
    pub(super) fn keys(self) -> impl Iterator<Item = &'a [u8]> {
        self.all_rows()
            .into_iter()
            .filter(|rows| rows.len() > 0)
            .flat_map(Rows::iter)
            .map(|row| row.key)
    }

    /// Its key, if it has one and nothing else.
    #[inline]
    pub(super) fn only_key(self) -> Option<&'a [u8]> {
        (self.len() == 1).then(|| self.keys().next()).flatten()
    }

    pub(super) fn keys_within(self, range: &KeyRange) -> impl Iterator<Item = &'a [u8]> {
        self.all_rows().into_iter().flat_map(|rows| rows.within(range)).map(|row| row.key)
    }

    /// Its ranges that have keys in `range`, in no order.
    pub(super) fn ranges_within(
        self,
        range: &KeyRange,
    ) -> impl Iterator<Item = &'a KeyRange> + use<'a> {
        range.among(self.batch.ranges).iter().chain(range.among(self.read))
    }

    #[inline]
    pub(super) fn has_range_around(self, key: &[u8]) -> bool {
        [self.batch.ranges, self.read]
            .iter()
            .any(|ranges| !ranges.is_empty() && KeyRange::find(ranges, key).is_some())
    }

    #[inline]
    pub(super) fn contains(self, key: &[u8]) -> bool {
        self.all_rows().iter().any(|rows| rows.contains(key)) || self.has_range_around(key)
    }

    /// One of its keys in `range`, if it has any.
    fn some_key_in(self, range: &KeyRange) -> Option<Key> {
        let of_range = || {
            self.ranges_within(range).next().map(|own| own.start.clone().max(range.start.clone()))
        };
        self.keys_within(range).next().map(Key::from_slice).or_else(of_range)
    }

    pub(super) fn overlaps(self, range: &KeyRange) -> bool {
        self.some_key_in(range).is_some()
    }

    /// A key that both have, if there is one.
    pub(super) fn shared_key(self, other: Self) -> Option<Key> {
        let (small, large) = if self.len() <= other.len() { (self, other) } else { (other, self) };
        let in_ranges = || {
            small.batch.ranges.iter().chain(small.read).find_map(|range| large.some_key_in(range))
        };
        small.keys().find(|key| large.contains(key)).map(Key::from_slice).or_else(in_ranges)
    }

    /// The tables that it has keys in.
    pub(super) fn tables(self) -> SmallVec<[TableId; 4]> {
        let (mut tables, mut rest) = (SmallVec::new(), KeyRange::all());
        loop {
            let rows = self.all_rows().map(|rows| Some(rows.iter_from(&rest.start).next()?.key));
            let ranges = [self.batch.ranges, self.read]
                .map(|ranges| Some(&rest.among(ranges).first()?.start[..]));
            let first = rows.into_iter().chain(ranges).flatten().min();
            let Some(table) = first.and_then(|key| TableId::of_key(key.max(&rest.start))) else {
                return tables;
            };
            tables.push(table);
            rest.start = table.next().prefix();
        }
    }
}
