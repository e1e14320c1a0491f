//! The forms that a range of keys may take.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use tierstone_btree::{Key, KeyRange, MAX_KEY_LEN};

use crate::catalog::TableState;

pub(crate) type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

mod sealed {
    /// A supertrait's methods can be called through a bound, but not without one of these.
    pub struct Token;

    pub trait Sealed {
        fn bounds(&self, _: Token) -> super::Bounds<'_>;
    }
}

/// A range of keys: `a..b`, `a..=b`, `a..`, `..b`, `..=b`, `..`, or a pair of [`Bound`]s, over
/// anything that is `AsRef<[u8]>`. One that ends before it starts is empty.
pub trait KeyBounds: sealed::Sealed {}

impl<T: sealed::Sealed> KeyBounds for T {}

impl sealed::Sealed for RangeFull {
    fn bounds(&self, _: sealed::Token) -> Bounds<'_> {
        (Bound::Unbounded, Bound::Unbounded)
    }
}

macro_rules! over_keys {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> sealed::Sealed for $range {
            fn bounds(&self, _: sealed::Token) -> Bounds<'_> {
                let start = RangeBounds::<K>::start_bound(self);
                (start.map(K::as_ref), RangeBounds::<K>::end_bound(self).map(K::as_ref))
            }
        }
    )*};
}

over_keys!(
    Range<K>,
    RangeInclusive<K>,
    RangeFrom<K>,
    RangeTo<K>,
    RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

impl TableState {
    /// A user's key as it is in the tree.
    #[inline]
    pub fn key(&self, key: &[u8]) -> Key {
        let mut full = Key::with_capacity(self.prefix.len() + key.len());
        full.extend_from_slice(&self.prefix);
        full.extend_from_slice(key);
        full
    }

    /// A user's range as it is in the tree.
    pub fn resolve(&self, range: &impl KeyBounds) -> KeyRange {
        let after = |key| {
            let mut key = self.key(key);
            key.push(0);
            key
        };
        let (start, end) = range.bounds(sealed::Token);
        // No key can tell a longer bound from this much of it.
        let [start, end] =
            [start, end].map(|bound| bound.map(|key| &key[..key.len().min(MAX_KEY_LEN + 1)]));
        let start = match start {
            Bound::Included(key) => self.key(key),
            Bound::Excluded(key) => after(key),
            Bound::Unbounded => self.key(&[]),
        };
        let end = match end {
            Bound::Included(key) => after(key),
            Bound::Excluded(key) => self.key(key),
            Bound::Unbounded => self.id.next().prefix(),
        };
        KeyRange { start, end }
    }

    /// The keys that start with `prefix`.
    pub fn resolve_prefix(&self, prefix: &[u8]) -> KeyRange {
        match prefix.iter().rposition(|&byte| byte < 0xff) {
            None => self.resolve(&(prefix..)),
            Some(last) => {
                let mut end = self.key(&prefix[..=last]);
                end[self.prefix.len() + last] += 1;
                KeyRange { start: self.key(prefix), end }
            }
        }
    }
}
