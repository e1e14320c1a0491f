//! A sorted run of an overlay's keys, searched without reading them.
//!
//! Each key has a *word*: seven of its bytes after the bucket's prefix, then the number of the link
//! to its newest version. Words are kept [`sorted`](super::sorted), and links stay where they are.
//! A full bucket is replaced, and from then on still has all that its readers may see.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use tierstone_blockmgr::Result;
use tierstone_blockmgr::sync::AtomicU64;
use tierstone_blockmgr::sync::Ordering::{Acquire, Release};

use super::arena::{ALIGN, Space};
use super::sorted::{self, Between};
use super::version::{Link, Version};
use crate::memory::Lines;
use crate::page::{after_prefix, common_prefix, compare};

/// The most keys in a bucket. The model checker gets few, so that its schedules split buckets.
pub(super) const LARGEST: usize = if cfg!(shuttle) { 4 } else { 128 };

const UNUSED: u64 = u64::MAX;
const LINK_BITS: u64 = 0xff;

/// A prefix stops this far short of all that the keys share, so that later keys have it too.
const PREFIX_SLACK: usize = 2;
const LONGEST_PREFIX: usize = 128;

/// Followed in memory by the prefix, `capacity` words, and as many links.
#[repr(C)]
pub(super) struct Header {
    /// A version of the least key that belongs here, unless it is the first bucket.
    low: Link,
    capacity: u8,
    prefix_len: u8,
    /// Only the writer uses it.
    len: AtomicU8,
}

const _: () = assert!(align_of::<Header>() <= ALIGN && align_of::<AtomicU64>() <= ALIGN);

#[derive(Clone, Copy)]
pub(super) struct Bucket<'a> {
    pub header: NonNull<Header>,
    arena: PhantomData<&'a Header>,
}

/// One key of a bucket.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(super) bucket: Bucket<'a>,
    /// Its word is in this slot, or has moved right since.
    pub(super) slot: usize,
    pub(super) word: u64,
}

/// Orders as `key` does, whether or not it has the prefix, but may tie.
#[inline]
fn head(prefix: &[u8], key: &[u8]) -> u64 {
    let rest = match after_prefix(prefix, key) {
        Ok(rest) => rest,
        Err(side) => return if side.is_lt() { 0 } else { !LINK_BITS },
    };
    let word = rest.first_chunk().map_or_else(
        || rest.iter().zip(1..).map(|(&byte, n)| u64::from(byte) << (64 - 8 * n)).sum(),
        |&bytes| u64::from_be_bytes(bytes),
    );
    word & !LINK_BITS
}

fn shared_prefix<'a>(key: &'a [u8], other: &[u8]) -> &'a [u8] {
    &key[..common_prefix(key, other).saturating_sub(PREFIX_SLACK).min(LONGEST_PREFIX)]
}

/// Where the words start, where the links do, and where those end.
#[inline]
fn offsets(prefix_len: usize, capacity: usize) -> [usize; 3] {
    let words = (size_of::<Header>() + prefix_len).next_multiple_of(ALIGN);
    let links = words + capacity * size_of::<AtomicU64>();
    [words, links, links + capacity * size_of::<Link>()]
}

impl<'a> Bucket<'a> {
    /// The bytes that a new bucket of one key takes.
    pub fn size_without_prefix(capacity: usize) -> usize {
        offsets(0, capacity)[2]
    }

    /// A bucket with room for `capacity` keys, of which `newest` are the first, in order.
    pub fn new(
        space: &mut Space<'a>,
        low: Option<Version<'a>>,
        newest: &[Version<'a>],
        capacity: usize,
    ) -> Self {
        let prefix = match newest {
            [first, .., last] => shared_prefix(first.key(), last.key()),
            _ => &[],
        };
        Self::with_prefix(space, low, newest, capacity, prefix)
    }

    /// A bucket that starts with `first`, for keys like those of the `full` one before it.
    pub fn following(space: &mut Space<'a>, full: Self, first: Version<'a>) -> Self {
        let earlier = full.place(0).map_or(&[][..], Place::key);
        Self::with_prefix(
            space,
            Some(first),
            &[first],
            LARGEST,
            shared_prefix(first.key(), earlier),
        )
    }

    fn with_prefix(
        space: &mut Space<'a>,
        low: Option<Version<'a>>,
        newest: &[Version<'a>],
        capacity: usize,
        prefix: &[u8],
    ) -> Self {
        assert!(newest.len() <= capacity && capacity <= LARGEST && prefix.len() <= LONGEST_PREFIX);
        let [words, links, end] = offsets(prefix.len(), capacity);
        let start = space.take(end);
        // SAFETY: no one else can reach these aligned bytes yet, and `offsets` gives each part an
        // aligned range of its own among them.
        unsafe {
            start.cast().write(Header {
                low: Link::new(low),
                capacity: capacity as u8,
                prefix_len: prefix.len() as u8,
                len: AtomicU8::new(newest.len() as u8),
            });
            let prefix_start = start.add(size_of::<Header>()).as_ptr();
            ptr::copy_nonoverlapping(prefix.as_ptr(), prefix_start, prefix.len());
            for i in 0..capacity {
                let version = newest.get(i).copied();
                let word = version.map_or(UNUSED, |v| head(prefix, v.key()) | i as u64);
                start.add(words).cast().add(i).write(AtomicU64::new(word));
                start.add(links).cast().add(i).write(Link::new(version));
            }
        }
        Self { header: start.cast(), arena: PhantomData }
    }

    /// # Safety
    ///
    /// `header` is that of a bucket whose arena outlives `'a`, and [`Bucket::new`] happened before.
    #[inline]
    pub unsafe fn from_raw(header: NonNull<Header>) -> Self {
        Self { header, arena: PhantomData }
    }

    #[inline]
    fn parts(self) -> (&'a Header, &'a [u8], &'a [AtomicU64], &'a [Link]) {
        // SAFETY: this is the layout that `new` wrote, in an arena that outlives `'a`. Only its
        // atomics have changed since.
        unsafe {
            let (header, start) = (self.header.as_ref(), self.header.cast::<u8>().as_ptr());
            let (prefix_len, capacity) = (header.prefix_len.into(), header.capacity.into());
            let [words, links, _] = offsets(prefix_len, capacity);
            (
                header,
                slice::from_raw_parts(start.add(size_of::<Header>()), prefix_len),
                slice::from_raw_parts(start.add(words).cast(), capacity),
                slice::from_raw_parts(start.add(links).cast(), capacity),
            )
        }
    }

    pub fn low(self) -> Option<Version<'a>> {
        self.parts().0.low.get()
    }

    pub fn capacity(self) -> usize {
        self.parts().2.len()
    }

    /// Its words, and its links if they are few.
    pub fn lines(self) -> Lines {
        let (_, prefix, words, _) = self.parts();
        Lines::of(self.header.as_ptr().addr(), offsets(prefix.len(), words.len())[2])
    }

    #[inline]
    pub fn place(self, slot: usize) -> Option<Place<'a>> {
        let word = self.parts().2.get(slot)?.load(Acquire);
        (word != UNUSED).then_some(Place { bucket: self, slot, word })
    }

    /// The last key below `key`, and the first that is not.
    #[inline]
    pub fn search(self, key: &[u8]) -> Between<Place<'a>> {
        let head = head(self.parts().1, key);
        let is_before = |place: Place| match place.word & !LINK_BITS {
            other if other == head => compare(place.key(), key).is_lt(),
            other => other < head,
        };
        sorted::search(self.capacity(), |slot| self.place(slot), is_before)
    }

    /// Whether `place` is that of `key`. A key whose word differs is not read.
    #[inline]
    pub fn is_at(self, place: Place, key: &[u8]) -> bool {
        place.word & !LINK_BITS == head(self.parts().1, key) && compare(place.key(), key).is_eq()
    }

    /// Whether `key` is above all of its keys. Only the writer may call it.
    #[inline]
    pub fn ends_before(self, key: &[u8]) -> bool {
        let last = usize::from(self.parts().0.len.load(Relaxed)).wrapping_sub(1);
        self.place(last).is_some_and(|last| compare(last.key(), key).is_lt())
    }

    /// Adds a version of its own arena. If that takes a slot and there is none, returns every key's
    /// newest version instead, this one included. Only the writer may call it.
    ///
    /// `key` is the version's, whose own copy cannot be read until its cache line has come.
    #[inline]
    pub fn add(
        self,
        key: &[u8],
        new: Version<'a>,
        is_greatest: bool,
    ) -> Result<(), Vec<Version<'a>>> {
        let (header, prefix, words, links) = self.parts();
        let len = usize::from(header.len.load(Relaxed));
        let after = if is_greatest { None } else { self.search(key).after };
        let at = match after {
            Some((_, place)) if self.is_at(place, key) => {
                place.link().add(new);
                return Ok(());
            }
            after => after.map_or(len, |(slot, _)| slot),
        };
        if len == words.len() {
            let mut all = Vec::with_capacity(len + 1);
            all.extend((0..len).filter_map(|slot| self.place(slot)).map(Place::newest));
            all.iter().for_each(|version| version.prefetch());
            all.insert(at, new);
            return Err(all);
        }
        links[len].add(new);
        sorted::make_room(at, len, |slot| {
            words[slot + 1].store(words[slot].load(Acquire), Release)
        });
        words[at].store(head(prefix, key) | len as u64, Release);
        header.len.store(len as u8 + 1, Relaxed);
        Ok(())
    }
}

impl<'a> Place<'a> {
    #[inline]
    fn link(self) -> &'a Link {
        &self.bucket.parts().3[(self.word & LINK_BITS) as usize]
    }

    #[inline]
    pub fn newest(self) -> Version<'a> {
        self.link().get().expect("a link is set before its word")
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.newest().key()
    }

    /// The next key in the same bucket.
    #[inline]
    pub(super) fn next(mut self) -> Option<Self> {
        loop {
            // If our word is still in its slot afterwards, that was its neighbour or its copy.
            let next = self.bucket.place(self.slot + 1)?;
            let stayed = self.bucket.place(self.slot).is_some_and(|own| own.word == self.word);
            if stayed && next.word != self.word {
                return Some(next);
            }
            self.slot += 1;
        }
    }

    /// Starts fetching the versions of the keys that are `ahead` of this one.
    #[inline]
    pub fn prefetch(self, ahead: std::ops::Range<usize>) {
        for place in ahead.map_while(|step| self.bucket.place(self.slot + step)) {
            place.newest().prefetch();
        }
    }
}
