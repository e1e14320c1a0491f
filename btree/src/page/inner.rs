//! An inner page: its children, and the keys between them.

use tierstone_blockmgr::Address;
use tierstone_blockmgr::wire::Reader;

use super::key::KeyRange;
use super::rows::Page;
use crate::memory::Slice;

/// The level of the keyless node above a root, which lets a root be treated like any child.
pub(crate) const TOP: u8 = u8::MAX;

/// Far more than any file can fill, since an inner page splits into pages of two children or more.
const MAX_LEVEL: u8 = 64;

/// What an inner page stores of a child.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Child {
    /// None for an empty leaf, and for an inner node that has yet to be written.
    pub address: Address,
    /// Whether it is a leaf that points to large values, so that dropping it means reading it.
    pub has_large: bool,
}

impl Child {
    pub const LEN: usize = Address::LEN + 1;

    pub fn at(address: Address) -> Self {
        Self { address, has_large: false }
    }
}

/// An inner page as it is stored: level (1 byte), number of children (2), the children, and a
/// [`Page`] of the keys between them.
pub struct InnerImage {
    pub(crate) level: u8,
    pub(crate) children: Slice<Child>,
    pub(crate) keys: Page,
}

impl InnerImage {
    /// Gives `None` if the bytes are not an inner page.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let level = reader.u8().filter(|level| (1..=MAX_LEVEL).contains(level))?;
        let count = usize::from(reader.u16()?);
        let (children, _) = reader.bytes(count * Child::LEN)?.as_chunks::<{ Child::LEN }>();
        let children = Slice::from_fn(count, |i| {
            let [address @ .., flag] = children[i];
            Child { address: Address(address), has_large: flag != 0 }
        });
        let keys = Page::decode(reader.0.into())?;
        // A scan moves on by these keys, so disorder could make it loop.
        (keys.count() + 1 == count && keys.is_sorted()).then_some(Self { level, children, keys })
    }

    /// Whether it can be the child of a node at `level`.
    pub(crate) fn fits_under(&self, level: u8) -> bool {
        level == TOP || self.level + 1 == level
    }
}

/// Narrows a node's range to that of its child `i`.
pub(crate) fn narrow(keys: &Page, i: usize, range: &mut KeyRange) {
    if i > 0 {
        range.start = keys.key(i - 1);
    }
    if i < keys.count() {
        range.end = keys.key(i);
    }
}
