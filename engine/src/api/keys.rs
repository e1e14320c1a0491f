//! Iterating over a range's keys alone.

use std::iter::FusedIterator;

use bytes::Bytes;

use super::scan::Scan;
use crate::error::Result;

/// The keys of a [`Scan`], from [`Scan::keys`].
#[derive(Debug)]
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Keys(pub(super) Scan);

impl Keys {
    /// Like `next`, but lends the key until the next call.
    #[inline]
    pub fn next_ref(&mut self) -> Option<Result<&[u8]>> {
        Some(self.0.next_ref()?.map(|(key, _)| key))
    }

    /// Like `next_back`, but lends the key until the next call.
    #[inline]
    pub fn next_back_ref(&mut self) -> Option<Result<&[u8]>> {
        Some(self.0.next_back_ref()?.map(|(key, _)| key))
    }

    /// Moves the front, as [`Scan::seek`] does.
    pub fn seek(&mut self, key: impl AsRef<[u8]>) {
        self.0.seek(key);
    }
}

impl Iterator for Keys {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.next_ref()?.map(Bytes::copy_from_slice))
    }
}

impl DoubleEndedIterator for Keys {
    fn next_back(&mut self) -> Option<Self::Item> {
        Some(self.next_back_ref()?.map(Bytes::copy_from_slice))
    }
}

impl FusedIterator for Keys {}
