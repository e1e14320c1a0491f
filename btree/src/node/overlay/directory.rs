//! The buckets of an overlay, in key order and kept [`sorted`](super::sorted).
//!
//! Nearly every overlay has just one, and then no array. A full array is replaced, and from then on
//! still leads to all that its readers may see.

#![allow(unsafe_code)]

use std::ptr::{self, NonNull};
use std::slice;

use tierstone_blockmgr::sync::AtomicPtr;
use tierstone_blockmgr::sync::Ordering::{Acquire, Release};

use super::arena::Space;
use super::bucket::{Bucket, Header};
use super::sorted::{self, Between};

type Slot = AtomicPtr<Header>;

/// Followed in memory by this many slots.
#[repr(C, align(8))]
struct Array {
    capacity: usize,
}

/// All that it points to is in the arena of its own overlay.
pub(super) struct Directory {
    /// In use while there is no array.
    only: [Slot; 1],
    array: AtomicPtr<Array>,
}

#[inline]
fn load(slot: &Slot) -> Option<Bucket<'_>> {
    // SAFETY: a slot holds only finished buckets, stored with release, of the arena that the slot
    // is in or that its overlay owns.
    NonNull::new(slot.load(Acquire)).map(|header| unsafe { Bucket::from_raw(header) })
}

impl Directory {
    pub fn new() -> Self {
        Self { only: [Slot::new(ptr::null_mut())], array: AtomicPtr::new(ptr::null_mut()) }
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        let Some(array) = NonNull::new(self.array.load(Acquire)) else { return &self.only };
        // SAFETY: `split` wrote this layout before its release store, in the overlay's arena.
        unsafe { slice::from_raw_parts(array.add(1).cast().as_ptr(), array.as_ref().capacity) }
    }

    /// The last bucket whose least key `is_before`, or else the first; and the one after it.
    #[inline]
    pub fn search(&self, is_before: impl Fn(&[u8]) -> bool) -> Between<Bucket<'_>> {
        match self.slots() {
            [only] => Between { before: load(only).map(|bucket| (0, bucket)), after: None },
            slots => sorted::search(
                slots.len(),
                |i| load(&slots[i]),
                |bucket| bucket.low().is_none_or(|low| is_before(low.key())),
            ),
        }
    }

    /// The last bucket, and its slot. Only the writer may call it.
    #[inline]
    pub fn last(&self) -> Option<(usize, Bucket<'_>)> {
        let slots = self.slots();
        let at = slots.partition_point(|slot| load(slot).is_some()).checked_sub(1)?;
        Some((at, load(&slots[at])?))
    }

    /// Puts a bucket of the same arena in slot `at`. Only the writer may call it.
    pub fn replace(&self, at: usize, bucket: Bucket) {
        self.slots()[at].store(bucket.header.as_ptr(), Release);
    }

    /// Puts two buckets from `space` in place of the one in slot `at`. Only the writer may call it.
    pub fn split(&self, space: &mut Space, at: usize, [left, right]: [Bucket; 2]) {
        let old = self.slots();
        let len = old.partition_point(|slot| load(slot).is_some());
        if len == old.len() {
            let capacity = 2 * len;
            let array = space.take(size_of::<Array>() + capacity * size_of::<Slot>()).cast();
            // SAFETY: no one else can reach these aligned bytes yet, and they hold exactly this.
            unsafe {
                array.write(Array { capacity });
                for i in 0..capacity {
                    let bucket = old.get(i).map_or(ptr::null_mut(), |slot| slot.load(Acquire));
                    array.add(1).cast().add(i).write(Slot::new(bucket));
                }
            }
            self.array.store(array.as_ptr(), Release);
        }
        let slots = self.slots();
        sorted::make_room(at + 1, len, |i| slots[i + 1].store(slots[i].load(Acquire), Release));
        // The old bucket has the keys of both, so it goes last.
        self.replace(at + 1, right);
        self.replace(at, left);
    }
}
