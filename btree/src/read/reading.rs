//! Reading the leaf that a scan has come to, and those that it will want next.

use tierstone_blockmgr::Error;

use super::Reader;
use super::span::Span;
use crate::cache::{Found, Keep, LeafReader, unread_siblings};
use crate::node::{Inner, Leaf, Node, Side};
use crate::page::KeyRange;

/// A scan's first leaves count as point reads. Later ones are cached only in free space, but for
/// one in `SAMPLED`, so that a range that is scanned again and again gets in by degrees.
pub(super) const SHORT_SCAN: u64 = 16;
const SAMPLED: u64 = 64;

/// A scan at its `nth` leaf.
pub(super) struct Reading<'a> {
    pub reader: &'a Reader,
    pub top: &'a Node,
    /// What it has yet to read, this leaf included.
    pub rest: &'a KeyRange,
    pub backward: bool,
    pub nth: u64,
}

impl Reading<'_> {
    /// Gives `span` the rows of `leaf`, and may narrow it at its far end. Returns what kept some of
    /// them from being read, or `None` if the tree has moved on.
    pub fn fetch(
        self,
        leaf: &Leaf,
        span: &mut Span,
        blocks: &mut Option<LeafReader>,
    ) -> Option<Option<Error>> {
        let Self { reader, top, rest, backward, nth } = self;
        let keep = match nth {
            ..=SHORT_SCAN => Keep::Page,
            _ if nth.is_multiple_of(SAMPLED) => Keep::PageNow,
            _ => Keep::Nothing,
        };
        let ahead = reader.scan_length.ahead_of(nth);
        let following = |parent: &Inner, i: usize| match backward {
            false => i + 1..1 + (i + ahead).min(parent.route(&rest.end, Side::Below)),
            true => i.saturating_sub(ahead).max(parent.route(&rest.start, Side::At))..i,
        };
        let key = span.range.start.clone();
        let next = || unread_siblings(top, &key, &reader.memory.pin(), following);
        let blocks = blocks.get_or_insert_with(|| LeafReader::for_scan(reader.memory.budget()));
        let (found, part) = (Found { top, leaf, key: &key }, (&mut span.range, backward));
        let fetched = reader.cache.fetch_page(found, part, keep, blocks, &next)?;
        span.base = fetched.base;
        Some(fetched.error)
    }
}
