//! A leaf's committed versions: a skip list by key, newest first, that only ever grows.
//!
//! One writer inserts while any number read. An entry is complete before it is linked, only its
//! atomic links change afterwards, and nothing is freed before the whole overlay is.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::cmp::Reverse;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tierstone_blockmgr::sync::Ordering::{Acquire, Release};
use tierstone_blockmgr::sync::{AtomicPtr, Mutex};

use crate::budget::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge};
use crate::epoch::prefetch;
use crate::heap;
use crate::key::{Commit, Key, hash};

/// Each level links a quarter of the one below, which serves a million entries.
const LEVELS: usize = 10;
const DELETED: u32 = u32::MAX;
const LARGEST_CHUNK: usize = 32 << 10;

type Link = AtomicPtr<Entry>;

/// Followed in memory by `height` links, the key and the value.
#[repr(C, align(8))]
struct Entry {
    commit: Commit,
    value_len: u32,
    key_len: u16,
    height: u8,
}

const _: () = assert!(align_of::<Link>() <= 8 && size_of::<Link>().is_multiple_of(8));

/// Starts each allocation of the arena.
#[repr(C, align(8))]
struct Chunk {
    previous: *mut Chunk,
    size: usize,
}

/// Hands out the unused end of the newest chunk.
struct Arena {
    newest: *mut Chunk,
    left: usize,
}

// SAFETY: the arena owns its chunks, which hold plain bytes and atomics.
unsafe impl Send for Arena {}

fn chunk_layout(size: usize) -> Layout {
    Layout::from_size_align(size, align_of::<Chunk>()).expect("an entry is far below isize::MAX")
}

impl Arena {
    /// Returns `size` bytes, a multiple of 8, that nothing else refers to.
    fn take(&mut self, size: usize, charge: &Charge) -> *mut u8 {
        if self.left < size {
            // A cold leaf gets exactly its one entry, and a busy one ever larger chunks.
            let entries = ((charge.bytes() as usize / 4).min(LARGEST_CHUNK) / size).max(1);
            self.left = entries * size + (entries - 1) * size_of::<Link>();
            let layout = chunk_layout(size_of::<Chunk>() + self.left);
            let chunk = heap::allocate(layout).cast::<Chunk>().as_ptr();
            // SAFETY: the allocation is aligned for a `Chunk`, and larger than one.
            unsafe { chunk.write(Chunk { previous: self.newest, size: layout.size() }) };
            self.newest = chunk;
            charge.add(layout.size() + ALLOCATION_OVERHEAD);
        }
        // SAFETY: `newest` is a live chunk, and its last `left` bytes are unused.
        let start = unsafe { self.newest.cast::<u8>().add((*self.newest).size - self.left) };
        self.left -= size;
        start
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        while let Some(chunk) = NonNull::new(self.newest) {
            // SAFETY: `take` allocated each chunk with this layout. Every `Version` borrows the
            // overlay, and a `Mark` is useless without it, so nothing can reach the entries.
            unsafe {
                let Chunk { previous, size } = chunk.read();
                heap::free(chunk.cast(), chunk_layout(size));
                self.newest = previous;
            }
        }
    }
}

/// One version of one key.
#[derive(Clone, Copy)]
pub(crate) struct Version<'a> {
    entry: NonNull<Entry>,
    overlay: PhantomData<&'a Overlay>,
}

impl<'a> Version<'a> {
    #[inline]
    fn follow(link: &'a Link) -> Option<Self> {
        Some(Self { entry: NonNull::new(link.load(Acquire))?, overlay: PhantomData })
    }

    #[inline]
    fn header(self) -> &'a Entry {
        // SAFETY: links only hold entries that `insert` finished before its release store, in
        // chunks that live as long as the overlay. The header is never written again.
        unsafe { self.entry.as_ref() }
    }

    /// The links, and the key and value together.
    #[inline]
    fn parts(self) -> (&'a [Link], &'a [u8]) {
        let &Entry { value_len, key_len, height, .. } = self.header();
        let len = usize::from(key_len) + if value_len == DELETED { 0 } else { value_len as usize };
        // SAFETY: as in `header`; this is the layout that `insert` wrote, and `entry` may reach
        // all of its chunk.
        unsafe {
            let links = self.entry.as_ptr().add(1).cast::<Link>();
            let bytes = links.add(height.into()).cast::<u8>();
            (slice::from_raw_parts(links, height.into()), slice::from_raw_parts(bytes, len))
        }
    }

    #[inline]
    pub fn commit(self) -> Commit {
        self.header().commit
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.parts().1[..self.header().key_len.into()]
    }

    /// `None` for a deletion.
    #[inline]
    pub fn value(self) -> Option<&'a [u8]> {
        let header = self.header();
        (header.value_len != DELETED).then(|| &self.parts().1[header.key_len.into()..])
    }

    /// About the memory that it takes.
    pub fn size(self) -> usize {
        size_of::<Entry>() + size_of::<Link>() + self.parts().1.len()
    }

    #[inline]
    pub fn next(self) -> Option<Self> {
        Self::follow(&self.parts().0[0])
    }

    #[inline]
    pub fn prefetch_next(self) {
        prefetch_targets(&self.parts().0[..1]);
    }

    /// This version and all that follow.
    pub fn onwards(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |version| version.next())
    }
}

/// Remembers a version without borrowing its overlay.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    overlay: u64,
    entry: NonNull<Entry>,
}

// SAFETY: a mark gives no access by itself, and an overlay may be read from any thread.
unsafe impl Send for Mark {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mark {}

pub(crate) struct Overlay {
    head: [Link; LEVELS],
    /// Never repeats, so that a [`Mark`] cannot be taken for another overlay's.
    id: u64,
    oldest: AtomicU64,
    /// Versions that scans have stepped over.
    steps: AtomicU64,
    arena: Mutex<Arena>,
    memory: Charge,
    rewrite: Charge,
}

impl Overlay {
    /// `rewrite` is the disk space that reconciling its leaf would take without it.
    pub fn new(budget: &Arc<Budget>, rewrite: usize) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            head: std::array::from_fn(|_| Link::new(ptr::null_mut())),
            id: NEXT_ID.fetch_add(1, Relaxed),
            oldest: AtomicU64::new(Commit::MAX.0),
            steps: AtomicU64::new(0),
            arena: Mutex::new(Arena { newest: ptr::null_mut(), left: 0 }),
            memory: budget.charge(Gauge::Dirty, size_of::<Self>() + 2 * ALLOCATION_OVERHEAD),
            rewrite: budget.charge(Gauge::Rewrite, rewrite),
        }
    }

    /// Its memory, or zero once it is released.
    pub fn bytes(&self) -> u64 {
        self.memory.bytes()
    }

    /// Ends its charges, and returns its memory.
    pub fn release(&self) -> u64 {
        self.rewrite.release();
        self.memory.release()
    }

    /// Its oldest version's commit.
    pub fn oldest(&self) -> Commit {
        Commit(self.oldest.load(Relaxed))
    }

    /// Adds a scan's steps. Returns whether they have passed another multiple of `limit`.
    pub fn charge_steps(&self, steps: u64, limit: u64) -> bool {
        self.steps.fetch_add(steps, Relaxed) % limit + steps >= limit
    }

    /// Walks past the versions that are `before`. Returns the last of them and the one after it,
    /// and reports the link that it left each level by.
    #[inline]
    fn walk<'a>(
        &'a self,
        before: impl Fn(Version) -> bool,
        mut leave: impl FnMut(usize, &'a Link),
    ) -> (Option<Version<'a>>, Option<Version<'a>>) {
        let (mut links, mut last, mut next) = (&self.head[..], None, None);
        prefetch_targets(&links[..3]);
        for level in (0..LEVELS).rev() {
            let stop = next.map(|version: Version| version.entry);
            loop {
                next = Version::follow(&links[level]);
                match next {
                    Some(version) if Some(version.entry) != stop && before(version) => {
                        (links, last) = (version.parts().0, next);
                        prefetch_targets(&links[..level]);
                    }
                    _ => break,
                }
            }
            leave(level, &links[level]);
        }
        (last, next)
    }

    /// Adds a version. Commits may arrive out of order.
    pub fn insert(&self, key: &[u8], commit: Commit, value: Option<&[u8]>) {
        let key_len = u16::try_from(key.len()).expect("keys are limited");
        let bytes = value.unwrap_or_default();
        assert!(bytes.len() < DELETED as usize, "values are limited");
        let value_len = value.map_or(DELETED, |value| value.len() as u32);
        let luck = hash(&(hash(key) ^ commit.0).to_le_bytes());
        let height = (1 + luck.trailing_zeros() as usize / 2).min(LEVELS);
        let size = size_of::<Entry>() + height * size_of::<Link>() + key.len() + bytes.len();

        let mut arena = self.arena.lock();
        let mut before = [&self.head[0]; LEVELS];
        self.walk(precedes(key, commit), |level, link| before[level] = link);
        let entry = arena.take(size.next_multiple_of(8), &self.memory).cast::<Entry>();
        // SAFETY: the arena gave `size` aligned bytes that no one else can reach yet, and the
        // header, links, key and value come to exactly that.
        unsafe {
            entry.write(Entry { commit, value_len, key_len, height: height as u8 });
            let links = entry.add(1).cast::<Link>();
            for (level, link) in before[..height].iter().enumerate() {
                links.add(level).write(Link::new(link.load(Acquire)));
            }
            let key_start = links.add(height).cast::<u8>();
            ptr::copy_nonoverlapping(key.as_ptr(), key_start, key.len());
            ptr::copy_nonoverlapping(bytes.as_ptr(), key_start.add(key.len()), bytes.len());
        }
        for link in &before[..height] {
            link.store(entry, Release);
        }
        self.oldest.store(self.oldest().min(commit).0, Relaxed);
    }

    /// The newest version of `key` that is no newer than `at`, or else whatever comes next.
    #[inline]
    pub fn seek(&self, key: &[u8], at: Commit) -> Option<Version<'_>> {
        self.walk(precedes(key, at), |_, _| {}).1
    }

    /// A version of the greatest key below `key`.
    pub fn below(&self, key: &[u8]) -> Option<Version<'_>> {
        self.walk(|version| version.key() < key, |_, _| {}).0
    }

    /// Every version, by key and then newest first.
    pub fn versions(&self) -> impl Iterator<Item = Version<'_>> {
        Version::follow(&self.head[0]).into_iter().flat_map(Version::onwards)
    }

    /// A key that is surely in its leaf's range, or an empty one while it has no version.
    pub fn first_key(&self) -> Key {
        self.versions().next().map_or_else(Key::new, |version| Key::from_slice(version.key()))
    }

    /// Marks what `find` finds in this overlay.
    #[inline]
    pub fn mark(&self, find: impl for<'a> FnOnce(&'a Self) -> Option<Version<'a>>) -> Option<Mark> {
        // A version that borrows for every `'a` comes from this overlay, or from an immortal one.
        find(self).map(|version| Mark { overlay: self.id, entry: version.entry })
    }

    #[inline]
    pub fn at(&self, mark: Mark) -> Version<'_> {
        assert_eq!(mark.overlay, self.id, "a mark is used with its own overlay");
        Version { entry: mark.entry, overlay: PhantomData }
    }
}

/// Each step of a walk is a cache miss, so those that it may take next are fetched together.
#[inline]
fn prefetch_targets(links: &[Link]) {
    for link in links {
        prefetch(link.load(Acquire).addr(), 2);
    }
}

#[inline]
fn precedes(key: &[u8], commit: Commit) -> impl Fn(Version) -> bool {
    move |version| (version.key(), Reverse(version.commit())) < (key, Reverse(commit))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_sort_by_key_then_newest_first_in_whatever_order_they_arrive() {
        let budget = Arc::new(Budget::new(1 << 20));
        let overlay = Overlay::new(&budget, 0);
        let version = |n: u64| (vec![(n % 50) as u8; (n % 50 % 3) as usize + 1], Commit(n + 1));
        for n in (0..1000).map(|n| n * 389 % 1000) {
            let (key, commit) = version(n);
            overlay.insert(&key, commit, (n % 7 != 0).then_some(&vec![n as u8; n as usize]));
        }
        let mut expected: Vec<_> = (0..1000).map(version).collect();
        expected.sort_by_key(|(key, commit)| (key.clone(), Reverse(*commit)));
        let found: Vec<_> = overlay.versions().map(|v| (v.key().to_vec(), v.commit())).collect();
        assert_eq!(found, expected);

        assert_eq!(overlay.seek(&[3], Commit(100)).unwrap().value(), Some(&[53; 53][..]));
        assert_eq!(overlay.seek(&[0], Commit(1)).unwrap().value(), None);
        assert_eq!(overlay.below(&[3]).unwrap().key(), [2; 3]);
        assert_eq!(overlay.oldest(), Commit(1));
        drop(overlay);
        assert_eq!(budget.get(Gauge::Dirty), 0);
    }
}
