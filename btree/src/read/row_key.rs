//! A cursor's present key, put together from its page's prefix and its row's suffix.

use std::ops::Range;

use crate::page::Page;

#[derive(Default)]
pub(crate) struct RowKey {
    /// Longer than the key, so that a short suffix is copied in one piece of fixed size.
    buffer: Vec<u8>,
    len: usize,
    /// How much of it is known to be the base's prefix.
    prefix_len: Option<usize>,
}

impl RowKey {
    const PIECE: usize = 32;

    #[inline(always)]
    pub fn get(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    pub fn set(&mut self, key: &[u8]) {
        self.put(0, key);
        self.prefix_len = None;
    }

    /// Makes `bytes` the key from `at` on.
    #[inline(never)]
    fn put(&mut self, at: usize, bytes: &[u8]) {
        self.len = at + bytes.len();
        if self.buffer.len() < self.len + Self::PIECE {
            self.buffer.resize(self.len + 2 * Self::PIECE, 0);
        }
        self.buffer[at..self.len].copy_from_slice(bytes);
    }

    #[inline(never)]
    fn set_to_prefix(&mut self, page: &Page) -> usize {
        self.put(0, page.prefix());
        *self.prefix_len.insert(self.len)
    }

    /// `page` is the same as last time, unless [`RowKey::set`] has been called since.
    #[inline(always)]
    pub fn set_to_row(&mut self, page: &Page, suffix: Range<usize>) -> &[u8] {
        let at = self.prefix_len.unwrap_or_else(|| self.set_to_prefix(page));
        match page.bytes()[suffix.start..].first_chunk::<{ Self::PIECE }>() {
            Some(piece) if suffix.len() <= Self::PIECE => {
                self.buffer[at..at + Self::PIECE].copy_from_slice(piece);
                self.len = at + suffix.len();
            }
            _ => self.put(at, &page.bytes()[suffix]),
        }
        self.get()
    }
}
