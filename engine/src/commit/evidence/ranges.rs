//! The ranges that have been deleted or loaded in one table, each key under the last commit to do so.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use tierstone_btree::{Commit, Key, KeyRange};

use super::probe::Probe;

#[derive(Default)]
pub(super) struct Ranges {
    /// Disjoint, by their ends.
    pieces: BTreeMap<Key, (Key, Commit)>,
    /// No piece is older, and none is newer.
    oldest: Commit,
    newest: Commit,
    bytes: usize,
}

fn size_of_piece(start: &Key, end: &Key) -> usize {
    2 * size_of::<(Key, Key, Commit)>() + start.len() + end.len()
}

impl Ranges {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Those that end above `key`, with their starts and commits.
    fn from(&self, key: &[u8]) -> impl Iterator<Item = (&Key, &(Key, Commit))> {
        self.pieces.range::<[u8], _>((Excluded(key), Unbounded))
    }

    fn insert(&mut self, start: Key, end: Key, commit: Commit) {
        if start < end {
            self.bytes += size_of_piece(&start, &end);
            self.pieces.insert(end, (start, commit));
        }
    }

    pub fn add(&mut self, range: KeyRange, commit: Commit) {
        let overlapped = self.from(&range.start).take_while(|(_, (start, _))| *start < range.end);
        for end in Vec::from_iter(overlapped.map(|(end, _)| end.clone())) {
            let (start, older) = self.pieces.remove(&end).expect("it was just found");
            self.bytes -= size_of_piece(&start, &end);
            self.insert(start, range.start.clone(), older);
            self.insert(range.end.clone(), end, older);
        }
        self.insert(range.start, range.end, commit);
        self.newest = commit;
    }

    /// A commit that defeats the transaction. `table` is the range of its table.
    #[inline]
    pub fn find(&self, table: impl Fn() -> KeyRange, probe: &Probe) -> Option<Commit> {
        let Probe { footprint, since, .. } = *probe;
        if self.newest <= since {
            return None;
        }
        if self.pieces.len() <= footprint.len() {
            let mut new = self.pieces.iter().filter(|(_, (_, commit))| *commit > since);
            return new
                .find(|(end, (start, _))| footprint.overlaps(&KeyRange::new(start, end)))
                .map(|(_, piece)| piece.1);
        }
        let newer_in = |range: &KeyRange| {
            let pieces = self.from(&range.start).take_while(|(_, (start, _))| *start < range.end);
            pieces.map(|(_, piece)| piece.1).find(|&commit| commit > since)
        };
        let table = table();
        let of_keys = footprint.keys_within(&table).find_map(|key| newer_in(&KeyRange::only(key)));
        of_keys.or_else(|| footprint.ranges_within(&table).find_map(newer_in))
    }

    /// Removes those up to `commit`. Returns a range around them.
    pub fn forget_through(&mut self, commit: Commit) -> Option<KeyRange> {
        if commit < self.oldest {
            return None;
        }
        let mut all: Option<KeyRange> = None;
        for (end, (start, _)) in self.pieces.extract_if(.., |_, (_, at)| *at <= commit) {
            self.bytes -= size_of_piece(&start, &end);
            all = Some(KeyRange { start: all.map_or(start, |all| all.start), end });
        }
        self.oldest = self.pieces.values().map(|(_, at)| *at).min().unwrap_or(self.newest);
        all
    }

    /// Removes the oldest eighth. Returns their last commit, and a range around them.
    pub fn forget_oldest(&mut self) -> Option<(Commit, KeyRange)> {
        let mut commits = Vec::from_iter(self.pieces.values().map(|(_, commit)| *commit));
        let eighth = commits.len().checked_sub(1)? / 8;
        let last = *commits.select_nth_unstable(eighth).1;
        Some((last, self.forget_through(last)?))
    }
}
