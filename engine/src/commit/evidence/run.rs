//! The keys that some consecutive commits have written to one table.
//!
//! A writer only appends. The run is sorted once transactions have spent about as long on reading it
//! through as sorting would take, so a transaction that merely stays open costs writers little.

use tierstone_btree::{Commit, KeyRange, hash};

use super::Cause;
use super::filter::Filter;
use super::probe::Probe;

/// A run takes no more keys once it has this many, or this many bytes of them.
const FULL: (usize, usize) = (2048, 64 << 10);

/// Sorted runs are joined up to so many keys, which bounds the pause.
const MOST_JOINED: usize = 64 << 10;

/// A run of fewer keys is never sorted.
const FEW: usize = 256;

/// Sorting costs about as much as reading it through so often.
const READS_PER_SORT: usize = 24;

#[derive(Clone, Copy)]
struct Entry {
    /// Where its key starts and ends, or else the two halves of the key's hash.
    key: [u32; 2],
    /// From the run's first commit.
    commit: u32,
}

impl Entry {
    #[inline]
    fn bytes(self, keys: &[u8]) -> &[u8] {
        &keys[self.key[0] as usize..self.key[1] as usize]
    }

    #[inline]
    fn hash(self) -> u64 {
        u64::from(self.key[0]) << 32 | u64::from(self.key[1])
    }
}

/// Keys that differ mostly do so at their ends.
#[inline]
fn is_same(a: &[u8], b: &[u8]) -> bool {
    a.last_chunk::<4>() == b.last_chunk() && a == b
}

enum Keys {
    Kept(Vec<u8>),
    /// Only their hashes, and a range that holds them.
    Hashed(Box<KeyRange>),
}

pub(super) struct Run {
    first: Commit,
    pub newest: Commit,
    /// In the order of their commits, or else sorted and each key once.
    entries: Vec<Entry>,
    is_sorted: bool,
    keys: Keys,
    /// Of the keys' hashes, once it is sorted.
    filter: Filter,
    /// How many entries transactions have read one by one.
    reads: usize,
}

impl Run {
    pub fn new(first: Commit) -> Self {
        let (entries, keys) = (Vec::new(), Keys::Kept(Vec::new()));
        Self {
            first,
            newest: first,
            entries,
            is_sorted: false,
            keys,
            filter: Filter::default(),
            reads: 0,
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        let keys = match &self.keys {
            Keys::Kept(keys) => keys.capacity(),
            Keys::Hashed(range) => size_of::<KeyRange>() + range.start.len() + range.end.len(),
        };
        size_of::<Self>()
            + self.entries.capacity() * size_of::<Entry>()
            + keys
            + self.filter.bytes()
    }

    pub fn has_keys(&self) -> bool {
        matches!(self.keys, Keys::Kept(_))
    }

    /// Adds a key, and returns whether it could.
    #[inline]
    pub fn add(&mut self, key: &[u8], at: Commit) -> bool {
        let (Keys::Kept(keys), Ok(commit)) = (&mut self.keys, u32::try_from(at.0 - self.first.0))
        else {
            return false;
        };
        if self.is_sorted || self.entries.len() >= FULL.0 || keys.len() >= FULL.1 {
            return false;
        }
        match self.entries.last_mut() {
            Some(last) if last.bytes(keys) == key => last.commit = commit,
            _ => {
                self.entries.push(Entry {
                    key: [keys.len(), keys.len() + key.len()].map(|at| at as u32),
                    commit,
                });
                keys.extend_from_slice(key);
            }
        }
        self.newest = at;
        true
    }

    /// Replaces the keys by their hashes, unless that has been done. Returns a range that holds them.
    pub fn forget_keys(&mut self) -> &KeyRange {
        if let Keys::Kept(keys) = &self.keys {
            let (mut least, mut greatest) =
                (self.entries[0].bytes(keys), self.entries[0].bytes(keys));
            for entry in &mut self.entries {
                let (key, hash) = (entry.bytes(keys), hash(entry.bytes(keys)));
                (least, greatest) = (least.min(key), greatest.max(key));
                entry.key = [(hash >> 32) as u32, hash as u32];
            }
            self.keys = Keys::Hashed(Box::new(KeyRange::new(least, &KeyRange::only(greatest).end)));
            self.entries.shrink_to_fit();
            if self.is_sorted {
                self.sort();
            }
        }
        match &self.keys {
            Keys::Hashed(range) => range,
            Keys::Kept(_) => unreachable!("they have just gone"),
        }
    }

    fn sort(&mut self) {
        let (entries, keys) = (&mut self.entries, &self.keys);
        let order = |a: &Entry, b: &Entry| match keys {
            Keys::Kept(keys) => a.bytes(keys).cmp(b.bytes(keys)),
            Keys::Hashed(_) => a.key.cmp(&b.key),
        };
        // This sort merges two sorted halves in one pass.
        entries.sort_by(|a, b| order(a, b).then(b.commit.cmp(&a.commit)));
        entries.dedup_by(|a, b| order(a, b).is_eq());
        entries.shrink_to_fit();
        let hash_of = |entry: &Entry| match keys {
            Keys::Kept(keys) => hash(entry.bytes(keys)),
            Keys::Hashed(_) => entry.hash(),
        };
        (self.filter, self.is_sorted) = (Filter::of(entries.iter().map(hash_of), 8), true);
    }

    /// Sorts it if that has come to pay, and returns whether it has.
    pub fn sort_if_due(&mut self) -> bool {
        let is_due = !self.is_sorted
            && self.entries.len() >= FEW
            && self.reads >= READS_PER_SORT * self.entries.len();
        if is_due {
            self.sort();
        }
        is_due
    }

    /// Takes in the `next` run, if both are sorted and it is not much smaller. Returns whether it has.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let lens = [self.entries.len(), next.entries.len()];
        let fits = lens[0] <= 2 * lens[1]
            && lens[0] + lens[1] <= MOST_JOINED
            && self.bytes() + next.bytes() < 4 << 20;
        if !(fits
            && self.is_sorted
            && next.is_sorted
            && next.newest.0 - self.first.0 <= u32::MAX.into())
        {
            return false;
        }
        let shift = match (&mut self.keys, &next.keys) {
            (Keys::Kept(keys), Keys::Kept(more)) => {
                keys.reserve_exact(more.len());
                keys.extend_from_slice(more);
                (keys.len() - more.len()) as u32
            }
            (Keys::Hashed(range), Keys::Hashed(other)) => {
                range.widen(other);
                0
            }
            _ => return false,
        };
        let later = (next.first.0 - self.first.0) as u32;
        let moved = |entry: &Entry| Entry {
            key: entry.key.map(|at| at + shift),
            commit: entry.commit + later,
        };
        self.entries.extend(next.entries.iter().map(moved));
        self.newest = next.newest;
        self.sort();
        true
    }

    /// A commit of it that defeats the transaction. `table` is the range of its table.
    pub fn find(
        &mut self,
        table: impl Fn() -> KeyRange,
        probe: &mut Probe,
    ) -> Option<(Cause, Commit)> {
        let (first, since, footprint) = (self.first, probe.since, probe.footprint);
        let commit_of = move |entry: &Entry| Commit(first.0 + u64::from(entry.commit));
        let is_new = move |entry: &&Entry| commit_of(entry) > since;
        let mut entries = &self.entries[..];
        let found = if self.is_sorted && footprint.len() * 16 < entries.len() {
            let table = table();
            match &self.keys {
                Keys::Kept(keys) => {
                    let from = |key: &[u8]| {
                        entries[entries.partition_point(|e| e.bytes(keys) < key)..].iter()
                    };
                    let mut of_keys = footprint
                        .keys_within(&table)
                        .filter(|key| self.filter.may_have(hash(key)))
                        .flat_map(|key| from(key).take(1).filter(move |e| e.bytes(keys) == key));
                    let in_range = |range: &KeyRange| {
                        from(&range.start)
                            .take_while(|e| range.contains(e.bytes(keys)))
                            .find(is_new)
                    };
                    of_keys
                        .find(is_new)
                        .or_else(|| footprint.ranges_within(&table).find_map(in_range))
                }
                Keys::Hashed(_) => {
                    let with_hash =
                        |hash| entries.binary_search_by_key(&hash, |entry| entry.hash()).ok();
                    footprint
                        .keys_within(&table)
                        .map(hash)
                        .filter(|&hash| self.filter.may_have(hash))
                        .filter_map(with_hash)
                        .map(|at| &entries[at])
                        .find(is_new)
                }
            }
        } else {
            if !self.is_sorted {
                let new = entries.len() - entries.partition_point(|entry| !is_new(&entry));
                (entries, self.reads) = (&entries[entries.len() - new..], self.reads + new);
            }
            let mut new = entries.iter().rev().filter(is_new);
            match (&self.keys, footprint.only_key()) {
                (Keys::Kept(keys), Some(own)) => new.find(|entry| is_same(entry.bytes(keys), own)),
                (Keys::Kept(keys), None) => new.find(|entry| probe.has_key(entry.bytes(keys))),
                (Keys::Hashed(_), _) => new.find(|entry| probe.has_hash(entry.hash())),
            }
        };
        let may_be_in_a_range = matches!(&self.keys, Keys::Hashed(all) if footprint.ranges_within(all).next().is_some());
        (found.map(|entry| (Cause::Key, commit_of(entry))))
            .or(may_be_in_a_range.then_some((Cause::Forgotten, self.newest)))
    }
}
