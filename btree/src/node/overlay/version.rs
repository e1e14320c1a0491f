//! One version of one key, as it lies in an overlay's arena.
//!
//! It is complete before it is linked, and only its link to the next older one changes afterwards.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::slice;

use tierstone_blockmgr::sync::AtomicPtr;
use tierstone_blockmgr::sync::Ordering::{Acquire, Release};

use super::arena::{ALIGN, Space};
use crate::memory::prefetch;
use crate::node::change::Change;
use crate::page::Commit;

/// Which [`Change`] it is. A patch has its offset before its bytes.
#[derive(Clone, Copy)]
enum Kind {
    Put,
    Modified,
    Patch,
    Delete,
}

/// Followed in memory by the key and the value.
#[repr(C)]
pub(super) struct Entry {
    older: Link,
    commit: Commit,
    value_len: u32,
    key_len: u16,
    kind: Kind,
}

const _: () = assert!(align_of::<Entry>() <= ALIGN);

/// Points to a version in the arena that the link itself is in, or to none.
pub(super) struct Link(AtomicPtr<Entry>);

impl Link {
    /// It must be put in the arena that `target` is in.
    pub fn new(target: Option<Version>) -> Self {
        Self(AtomicPtr::new(target.map_or(ptr::null_mut(), |version| version.entry.as_ptr())))
    }

    #[inline]
    pub fn get(&self) -> Option<Version<'_>> {
        Some(Version { entry: NonNull::new(self.0.load(Acquire))?, arena: PhantomData })
    }

    /// Adds `new`, of the same arena, to the versions from here on, which run from newest to oldest.
    #[inline]
    pub fn add(&self, new: Version) {
        let mut link = self;
        while let Some(newer) = link.get().filter(|version| version.commit() > new.commit()) {
            link = &newer.header().older;
        }
        new.header().older.0.store(link.0.load(Acquire), Release);
        link.0.store(new.entry.as_ptr(), Release);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Version<'a> {
    entry: NonNull<Entry>,
    arena: PhantomData<&'a Entry>,
}

impl<'a> Version<'a> {
    #[inline]
    pub(super) fn new(space: &mut Space<'a>, key: &[u8], commit: Commit, change: Change) -> Self {
        let (kind, offset) = match change {
            Change::Put(_) => (Kind::Put, None),
            Change::Modified(_) => (Kind::Modified, None),
            Change::Patch(offset, _) => (Kind::Patch, Some(offset.to_ne_bytes())),
            Change::Delete => (Kind::Delete, None),
        };
        let (bytes, skip) = (change.bytes(), offset.map_or(0, |offset| offset.len()));
        let key_len = u16::try_from(key.len()).expect("keys are limited");
        let value_len = u32::try_from(skip + bytes.len()).expect("values are limited");
        let entry = space.take(size_of::<Entry>() + key.len() + skip + bytes.len()).cast::<Entry>();
        // SAFETY: no one else can reach these aligned bytes yet, and the header, the key, the offset
        // and the value come to exactly as many.
        unsafe {
            entry.write(Entry { older: Link::new(None), commit, value_len, key_len, kind });
            let start = entry.add(1).cast::<u8>().as_ptr();
            ptr::copy_nonoverlapping(key.as_ptr(), start, key.len());
            if let Some(offset) = offset {
                start.add(key.len()).cast::<[u8; 4]>().write(offset);
            }
            ptr::copy_nonoverlapping(bytes.as_ptr(), start.add(key.len() + skip), bytes.len());
        }
        Self { entry, arena: PhantomData }
    }

    #[inline]
    fn header(self) -> &'a Entry {
        // SAFETY: `new` finished it before any release store of its address, in an arena that
        // outlives `'a`. Its plain fields are never written again.
        unsafe { self.entry.as_ref() }
    }

    /// The key and the value together.
    #[inline]
    fn bytes(self) -> &'a [u8] {
        let &Entry { value_len, key_len, .. } = self.header();
        let len = usize::from(key_len) + value_len as usize;
        // SAFETY: as in `header`; this is the layout that `new` wrote, and `entry` may reach all
        // of its chunk.
        unsafe { slice::from_raw_parts(self.entry.add(1).cast().as_ptr(), len) }
    }

    #[inline]
    pub fn commit(self) -> Commit {
        self.header().commit
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.bytes()[..self.header().key_len.into()]
    }

    #[inline]
    pub fn change(self) -> Change<'a> {
        let bytes = &self.bytes()[self.header().key_len.into()..];
        match self.header().kind {
            Kind::Put => Change::Put(bytes),
            Kind::Modified => Change::Modified(bytes),
            Kind::Patch => {
                let (offset, bytes) = bytes.split_first_chunk().expect("`new` wrote it");
                Change::Patch(u32::from_ne_bytes(*offset), bytes)
            }
            Kind::Delete => Change::Delete,
        }
    }

    /// `None` for a deletion. It is not a patch, as none is in a tree that can be written.
    #[inline]
    pub fn value(self) -> Option<&'a [u8]> {
        match self.change() {
            Change::Put(value) | Change::Modified(value) => Some(value),
            Change::Patch(..) => unreachable!("a patch has no value of its own"),
            Change::Delete => None,
        }
    }

    /// The memory that it takes.
    pub fn size(self) -> usize {
        size_of::<Entry>() + self.bytes().len()
    }

    /// This version and the older ones of its key.
    #[inline]
    pub fn history(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |version| version.header().older.get())
    }

    /// What a reader at `at` sees of this history.
    #[inline]
    pub fn as_of(self, at: Commit) -> Option<Self> {
        self.history().find(|version| version.commit() <= at)
    }

    #[inline]
    pub(super) fn prefetch(self) {
        prefetch(self.entry.as_ptr().addr(), 2);
    }
}
