//! A leaf's committed versions: by key, and newest first. It only ever grows.
//!
//! One writer inserts while any number read, and nothing is freed before the whole overlay is.
//! A reader finds every version that was there when it began. Keys are in arrays rather than a
//! linked structure, so that a search costs about one cache miss, and a scan can fetch ahead.
//!
//! The submodules are sound only together with this one. They rely on links never leaving their
//! arena, and on one writer. [`Overlay::insert`] is the only way to a change: it holds the arena's
//! lock, and links nothing but what it has found in that arena or taken from it.

#![allow(unsafe_code)]

mod arena;
mod bucket;
mod directory;
mod sorted;
mod version;

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use self::arena::Arena;
pub(crate) use self::bucket::Place;
use self::bucket::{Bucket, LARGEST};
use self::directory::Directory;
pub(crate) use self::version::Version;
use super::change::Change;
use super::inner::NODE_MEMORY;
use crate::memory::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge, Lines};
use crate::page::{Commit, Key, KeyRange, compare};

/// The keys that an overlay's first bucket has room for.
const FIRST_CAPACITY: usize = 2;

/// The most bytes of versions in a small overlay. It is more than a page of the default size gathers
/// before it is reconciled. The model checker gets little, so that its schedules go past it.
const MOST_IN_SMALL: u64 = if cfg!(shuttle) { 1 << 10 } else { 24 << 10 };

/// Remembers a [`Place`] without borrowing its overlay.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    overlay: u64,
    bucket: NonNull<bucket::Header>,
    slot: usize,
    word: u64,
}

// SAFETY: a mark gives no access by itself, and an overlay may be read from any thread.
unsafe impl Send for Mark {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mark {}

#[repr(C)] // What a reader needs comes first.
pub(crate) struct Overlay {
    directory: Directory,
    /// Never repeats, so that a [`Mark`] cannot be taken for another overlay's.
    id: u64,
    oldest: AtomicU64,
    /// The size of its versions.
    filled: AtomicU64,
    /// Keys that scans have stepped over.
    steps: AtomicU64,
    /// Whether it has answered a get.
    read: AtomicBool,
    /// The low bits of the commit that wrote to it last.
    last_commit: AtomicU8,
    /// Whether it will stay small, so that an idle scan may keep it.
    is_small: bool,
    arena: Arena,
    /// Set by a large value.
    disk: OnceLock<Box<Charge>>,
}

impl Overlay {
    /// A leaf's overlay, for versions of at least `bytes`.
    pub fn new(budget: &Arc<Budget>, bytes: u64) -> Self {
        let charge = budget.charge(Gauge::Dirty, size_of::<Self>() + 2 * ALLOCATION_OVERHEAD);
        // A second `Charge` would make the overlay of one row a twentieth larger.
        charge.other(Gauge::DirtyLeaves).fetch_add(NODE_MEMORY as u64, Relaxed);
        Self::with_charge(charge, bytes <= MOST_IN_SMALL)
    }

    /// One that only a cursor holds, outside the budget.
    pub fn private(budget: &Arc<Budget>) -> Self {
        Self::with_charge(budget.charge(Gauge::Uncounted, 0), true)
    }

    fn with_charge(charge: Charge, is_small: bool) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            directory: Directory::new(),
            id: NEXT_ID.fetch_add(1, Relaxed),
            oldest: AtomicU64::new(Commit::MAX.0),
            filled: AtomicU64::new(0),
            steps: AtomicU64::new(0),
            read: AtomicBool::new(false),
            last_commit: AtomicU8::new(0),
            is_small,
            arena: Arena::new(charge),
            disk: OnceLock::new(),
        }
    }

    /// Its memory, or zero once it is released.
    pub fn bytes(&self) -> u64 {
        self.arena.charge.bytes()
    }

    /// The size of its versions.
    pub fn filled(&self) -> u64 {
        self.filled.load(Relaxed)
    }

    #[inline]
    pub fn is_small(&self) -> bool {
        self.is_small
    }

    /// Whether it may take versions of so many more `bytes`.
    #[inline]
    pub fn has_room_for(&self, bytes: u64) -> bool {
        !self.is_small || self.filled() + bytes <= MOST_IN_SMALL
    }

    /// Ends its charges, and returns its memory.
    pub fn release(&self) -> u64 {
        if let Some(disk) = self.disk.get() {
            disk.release();
        }
        let bytes = self.arena.charge.release();
        if bytes > 0 && self.arena.charge.is_for(Gauge::Dirty) {
            self.arena.charge.other(Gauge::DirtyLeaves).fetch_sub(NODE_MEMORY as u64, Relaxed);
        }
        bytes
    }

    /// Notes that it has a large value, so that its leaf's block will be written again at a `cost`.
    #[cold]
    pub fn note_large_value(&self, cost: usize) {
        self.disk.get_or_init(|| Box::new(self.arena.charge.beside(Gauge::LargeValues, cost)));
    }

    pub fn has_large_value(&self) -> bool {
        self.disk.get().is_some()
    }

    /// Its oldest version's commit.
    pub fn oldest(&self) -> Commit {
        Commit(self.oldest.load(Relaxed))
    }

    #[inline]
    pub fn note_read(&self) {
        if !self.was_read() {
            self.read.store(true, Relaxed);
        }
    }

    #[inline]
    pub fn was_read(&self) -> bool {
        self.read.load(Relaxed)
    }

    /// Adds a scan's steps. Returns whether they have passed another multiple of `limit`.
    pub fn charge_steps(&self, steps: u64, limit: u64) -> bool {
        self.steps.fetch_add(steps, Relaxed) % limit + steps >= limit
    }

    /// Adds a version. Commits may arrive out of order, but those of one key are cheapest in order.
    /// Returns the lines that a search for a key near this one reads.
    pub fn insert(&self, key: &[u8], commit: Commit, change: Change) -> Lines {
        let space = &mut self.arena.lock();
        // A commit's keys ascend, so its next one may well come last. For others the look would miss.
        let follows = self.last_commit.load(Relaxed) == commit.0 as u8;
        self.last_commit.store(commit.0 as u8, Relaxed);
        let last = follows.then(|| self.directory.last()).flatten();
        let last = last.filter(|(_, bucket)| bucket.ends_before(key));
        let (found, is_last) = last.map_or_else(
            || {
                let buckets = self.directory.search(|low| compare(low, key).is_le());
                (buckets.before, buckets.after.is_none())
            },
            |last| (Some(last), true),
        );
        if found.is_none() {
            // Most overlays of a large tree never get a second version, nor a second allocation.
            space.expect(Bucket::size_without_prefix(FIRST_CAPACITY));
        }
        let new = Version::new(space, key, commit, change);
        let bucket = match found {
            None => self.put(0, Bucket::new(space, None, &[new], FIRST_CAPACITY)),
            Some((at, bucket)) => match bucket.add(key, new, last.is_some()) {
                Ok(()) => bucket,
                Err(all) if bucket.capacity() < LARGEST => {
                    let capacity = (4 * bucket.capacity()).min(LARGEST);
                    self.put(at, Bucket::new(space, bucket.low(), &all, capacity))
                }
                // Ascending keys leave each bucket full, and as it is.
                Err(all) if all.last().is_some_and(|last| last.key() == key) && is_last => {
                    let next = Bucket::following(space, bucket, new);
                    self.directory.split(space, at, [bucket, next]);
                    next
                }
                Err(all) => {
                    let (left, right) = all.split_at(all.len() / 2);
                    let halves = [(bucket.low(), left), (Some(right[0]), right)]
                        .map(|(low, half)| Bucket::new(space, low, half, LARGEST));
                    self.directory.split(space, at, halves);
                    halves[1]
                }
            },
        };
        self.filled.store(self.filled() + new.size() as u64, Relaxed);
        self.oldest.store(self.oldest().min(commit).0, Relaxed);
        bucket.lines()
    }

    fn put<'a>(&self, at: usize, bucket: Bucket<'a>) -> Bucket<'a> {
        self.directory.replace(at, bucket);
        bucket
    }

    /// What a reader at `at` sees of `key`.
    #[inline]
    pub fn get(&self, key: &[u8], at: Commit) -> Option<Version<'_>> {
        let (_, bucket) = self.directory.search(|low| compare(low, key).is_le()).before?;
        let (_, place) = bucket.search(key).after.filter(|&(_, place)| bucket.is_at(place, key))?;
        place.newest().as_of(at)
    }

    /// The first key from `key` on.
    #[inline]
    pub fn seek(&self, key: &[u8]) -> Option<Place<'_>> {
        let buckets = self.directory.search(|low| compare(low, key).is_le());
        let within = buckets.before?.1.search(key).after.map(|(_, place)| place);
        within.or_else(|| buckets.after?.1.place(0))
    }

    /// The greatest key below `key`.
    pub fn below(&self, key: &[u8]) -> Option<Place<'_>> {
        let (_, bucket) = self.directory.search(|low| low < key).before?;
        bucket.search(key).before.map(|(_, place)| place)
    }

    /// The key after one of its own.
    #[inline]
    pub fn after<'a>(&'a self, place: Place<'a>) -> Option<Place<'a>> {
        place.next().or_else(|| self.directory.search(|low| low <= place.key()).after?.1.place(0))
    }

    /// The first key of `range`, or its last if `backward`. It may lie beyond the range.
    #[inline]
    pub fn enter(&self, range: &KeyRange, backward: bool) -> Option<Place<'_>> {
        if backward { self.below(&range.end) } else { self.seek(&range.start) }
    }

    /// The key after one of its own, or the one before if `backward`.
    #[inline]
    pub fn step<'a>(&'a self, place: Place<'a>, backward: bool) -> Option<Place<'a>> {
        if backward { self.below(place.key()) } else { self.after(place) }
    }

    /// The newest version of each key in `range`, ascending unless `backward`.
    pub fn within<'a>(
        &'a self,
        range: &KeyRange,
        backward: bool,
    ) -> impl Iterator<Item = Version<'a>> {
        std::iter::successors(self.enter(range, backward), move |&place| self.step(place, backward))
            .map(Place::newest)
            .take_while(|version| range.contains(version.key()))
    }

    /// The newest version of each key, in order.
    pub fn newest(&self) -> impl Iterator<Item = Version<'_>> {
        const AHEAD: usize = 8;
        let first = self.seek(&[]).inspect(|first| first.prefetch(0..AHEAD));
        std::iter::successors(first, |&place| self.after(place))
            .inspect(|place| place.prefetch(AHEAD..AHEAD + 1))
            .map(Place::newest)
    }

    /// Every version, by key and then newest first.
    pub fn versions(&self) -> impl Iterator<Item = Version<'_>> {
        self.newest().flat_map(Version::history)
    }

    /// A key that is surely in its leaf's range, or an empty one while it has no version.
    pub fn first_key(&self) -> Key {
        self.seek(&[]).map_or_else(Key::new, |place| Key::from_slice(place.key()))
    }

    /// Marks what `find` finds in this overlay.
    #[inline]
    pub fn mark(&self, find: impl for<'a> FnOnce(&'a Self) -> Option<Place<'a>>) -> Option<Mark> {
        // A place that borrows for every `'a` comes from this overlay, or from an immortal one.
        let Place { bucket, slot, word } = find(self)?;
        Some(Mark { overlay: self.id, bucket: bucket.header, slot, word })
    }

    #[inline]
    pub fn at(&self, mark: Mark) -> Place<'_> {
        assert_eq!(mark.overlay, self.id, "a mark is used with its own overlay");
        // SAFETY: the mark was made from a bucket of this overlay, as its id shows.
        let bucket = unsafe { Bucket::from_raw(mark.bucket) };
        Place { bucket, slot: mark.slot, word: mark.word }
    }
}

impl Drop for Overlay {
    fn drop(&mut self) {
        self.release();
    }
}

/// Puts versions that come by key and then newest first in the order that is cheapest to insert.
pub(crate) fn oldest_first<'a>(versions: impl Iterator<Item = Version<'a>>) -> Vec<Version<'a>> {
    let mut versions: Vec<Version> = versions.collect();
    versions.chunk_by_mut(|a, b| a.key() == b.key()).for_each(<[_]>::reverse);
    versions
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;
    use std::sync::atomic::Ordering::{Acquire, Release};

    use super::*;

    /// Keys of several lengths, some of which differ only far beyond what a word holds.
    fn key(n: u64) -> Vec<u8> {
        let padding = vec![b'-'; (n % 3 * 9) as usize];
        [&[(n % 7) as u8 * 42][..], &padding, n.to_string().as_bytes()].concat()
    }

    #[test]
    fn versions_sort_by_key_then_newest_first_in_whatever_order_they_arrive() {
        for keys in [1, 3, 50, 1500] {
            let budget = Arc::new(Budget::new(1 << 20));
            let overlay = Overlay::new(&budget, 0);
            let value = |n: u64| (!n.is_multiple_of(7)).then(|| vec![n as u8; n as usize % 300]);
            for n in (0..3000).map(|n| n * 389 % 3000) {
                let value = value(n);
                let change = value.as_deref().map_or(Change::Delete, Change::Put);
                overlay.insert(&key(n % keys), Commit(n + 1), change);
            }
            let mut expected: Vec<_> = (0..3000).map(|n| (key(n % keys), Commit(n + 1))).collect();
            expected.sort_by_key(|(key, commit)| (key.clone(), Reverse(*commit)));
            let found = overlay.versions().map(|v| (v.key().to_vec(), v.commit()));
            assert_eq!(found.collect::<Vec<_>>(), expected);

            for n in 0..3000 {
                let (key, commit) = (key(n % keys), Commit(n + 1));
                assert_eq!(overlay.get(&key, commit).unwrap().value(), value(n).as_deref());
                let below = expected[..expected.partition_point(|(other, _)| *other < key)].last();
                assert_eq!(overlay.below(&key).map(Place::key), below.map(|(key, _)| &key[..]));
                let absent = [&key[..], &[0]].concat();
                let above = expected.get(expected.partition_point(|(other, _)| *other < absent));
                assert_eq!(overlay.seek(&absent).map(Place::key), above.map(|(key, _)| &key[..]));
                assert!(overlay.get(&absent, Commit::MAX).is_none());
            }
            assert_eq!(overlay.oldest(), Commit(1));
            drop(overlay);
            assert_eq!(budget.get(Gauge::Dirty), 0);
        }
    }

    #[test]
    fn the_keys_of_one_commit_find_their_places_among_and_after_the_others() {
        let overlay = Overlay::new(&Arc::new(Budget::new(1 << 20)), 0);
        let mut expected = Vec::new();
        for (commit, keys) in [(1, 0..900u32), (257, 450..1500), (3, 1499..1600)] {
            for key in keys.step_by(commit as usize % 3 + 1).map(u32::to_be_bytes) {
                overlay.insert(&key, Commit(commit), Change::Delete);
                expected.push((key.to_vec(), Reverse(commit)));
            }
        }
        expected.sort();
        assert!(overlay.versions().map(|v| (v.key().to_vec(), Reverse(v.commit().0))).eq(expected));
    }

    #[test]
    fn a_reader_finds_each_earlier_key_once_while_a_writer_shifts_and_splits() {
        const KEYS: u64 = 700;
        for round in 0..60 {
            let overlay = Overlay::new(&Arc::new(Budget::new(1 << 20)), 0);
            let published = AtomicU64::new(0);
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    for n in 1..=KEYS {
                        // Every other round ascends, which adds buckets without splitting any.
                        let key =
                            if round % 2 == 0 { key(n * 389) } else { n.to_be_bytes().into() };
                        overlay.insert(&key, Commit(n), Change::Delete);
                        published.store(n, Release);
                    }
                });
                let mut at = 0;
                while at < KEYS {
                    at = published.load(Acquire);
                    let seen = overlay.newest().filter(|version| version.commit().0 <= at);
                    let seen: Vec<&[u8]> = seen.map(Version::key).collect();
                    assert!(seen.is_sorted_by(|a, b| a < b));
                    assert_eq!(seen.len() as u64, at);
                    assert!(seen.iter().all(|key| overlay.get(key, Commit(at)).is_some()));
                }
            });
        }
    }
}
