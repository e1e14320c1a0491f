//! The forms that a range of keys may take.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use crate::catalog::Bounds;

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

#[inline]
pub(super) fn ends(range: &impl KeyBounds) -> Bounds<'_> {
    range.bounds(sealed::Token)
}
