//! An inner page: its children, the keys between them, and its spills.

use tierstone_blockmgr::wire::Reader;
use tierstone_blockmgr::{Address, Manifest};

use super::key::KeyRange;
use super::rows::Page;
use super::spill::{MAX_SPILLS, SpillIndex};
use crate::memory::Slice;

/// The level of the keyless node above a root, which lets a root be treated like any child.
pub(crate) const TOP: u8 = u8::MAX;

/// Far more than any file can fill, since an inner page splits into pages of two children or more.
const MAX_LEVEL: u8 = 64;

/// Added to the level of a page that has spills.
const WITH_SPILLS: u8 = 0x80;

/// The bits of a child's flags.
const HAS_LARGE: u8 = 1;
const SPILLS_BELOW: u8 = 2;
const ROWS_SHIFT: u8 = 2;

/// About how many rows a leaf's block has, in six bits: one more than four times the binary logarithm.
/// Zero means that it is not known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RowCount(u8);

impl RowCount {
    pub fn new(rows: usize) -> Self {
        Self((rows as u128).pow(4).checked_ilog2().map_or(0, |log| (log + 1).min(63) as u8))
    }

    pub fn get(self) -> Option<f64> {
        self.0.checked_sub(1).map(|log| (f64::from(log) / 4.0).exp2())
    }
}

/// What an inner page stores of a child.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Child {
    /// None for an empty leaf, and for an inner node that has yet to be written.
    pub address: Address,
    /// Whether it is a leaf that points to large values, so that dropping it means reading it.
    pub has_large: bool,
    pub rows: RowCount,
    /// For a leaf, a bit for each of its parent's spills that has rows of it, the oldest lowest.
    /// Rows in the others are dead. For an inner page, 1 if there is a spill in or under it.
    pub spills: u8,
}

impl Child {
    pub const LEN: usize = Address::LEN + 1;

    pub fn at(address: Address) -> Self {
        Self { address, ..Self::default() }
    }

    /// The root of a checkpoint.
    pub fn root_of(manifest: &Manifest) -> Self {
        Self { spills: (manifest.spilled > 0).into(), ..Self::at(manifest.root) }
    }
}

/// An inner page as it is stored:
///
/// ```text
/// level: u8, children: u16, each child's address and flags
/// with spills: their number (u8), each child's bits, and each spill's index, the oldest first
/// a page of the keys between the children
/// ```
pub struct InnerImage {
    pub(crate) level: u8,
    pub(crate) children: Slice<Child>,
    pub(crate) spills: Vec<SpillIndex>,
    pub(crate) keys: Page,
}

impl InnerImage {
    /// Gives `None` if the bytes are not an inner page.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let first = reader.u8()?;
        let level = Some(first & !WITH_SPILLS).filter(|level| (1..=MAX_LEVEL).contains(level))?;
        let count = usize::from(reader.u16()?);
        let (children, _) = reader.bytes(count * Child::LEN)?.as_chunks::<{ Child::LEN }>();
        let mut children = Slice::from_fn(count, |i| {
            let [address @ .., flags] = children[i];
            let spills = (level > 1 && flags & SPILLS_BELOW != 0).into();
            Child {
                address: Address(address),
                has_large: flags & HAS_LARGE != 0,
                rows: RowCount(flags >> ROWS_SHIFT),
                spills,
            }
        });
        let mut spills = Vec::new();
        if first & WITH_SPILLS != 0 {
            let number = usize::from(reader.u8()?);
            // The format has room for spills at any level, but this version merges only the first.
            if level != 1 || !(1..=MAX_SPILLS).contains(&number) {
                return None;
            }
            for (child, &bits) in children.iter_mut().zip(reader.bytes(count)?) {
                child.spills = Some(bits).filter(|&bits| usize::from(bits) >> number == 0)?;
            }
            spills = (0..number).map(|_| SpillIndex::decode(&mut reader)).collect::<Option<_>>()?;
        }
        let keys = Page::decode(reader.0.into())?;
        // A scan moves on by these keys, so disorder could make it loop.
        let sound = keys.count() + 1 == count && keys.is_sorted();
        sound.then_some(Self { level, children, spills, keys })
    }

    /// The bytes to store.
    pub fn encode(&self) -> Vec<u8> {
        encode_inner(self.level, &self.children, self.spills.iter(), &self.keys)
    }

    /// Whether it can be the child of a node at `level`.
    pub(crate) fn fits_under(&self, level: u8) -> bool {
        level == TOP || self.level + 1 == level
    }
}

/// The stored form of the parts of an [`InnerImage`].
pub(crate) fn encode_inner<'a>(
    level: u8,
    children: &[Child],
    spills: impl ExactSizeIterator<Item = &'a SpillIndex>,
    keys: &Page,
) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(3 + children.len() * Child::LEN + 2 * keys.bytes().len());
    bytes.push(if spills.len() > 0 { level | WITH_SPILLS } else { level });
    bytes.extend_from_slice(&(children.len() as u16).to_le_bytes());
    for child in children {
        bytes.extend_from_slice(&child.address.0);
        let below = if level > 1 && child.spills != 0 { SPILLS_BELOW } else { 0 };
        bytes
            .push(child.rows.0 << ROWS_SHIFT | below | if child.has_large { HAS_LARGE } else { 0 });
    }
    if spills.len() > 0 {
        bytes.push(spills.len() as u8);
        bytes.extend(children.iter().map(|child| child.spills));
        spills.for_each(|spill| spill.encode(&mut bytes));
    }
    bytes.extend_from_slice(keys.bytes());
    bytes
}

/// Narrows a range that `keys` divide to its part `i`: a node's child, or a spill's block.
pub(crate) fn narrow(keys: &Page, i: usize, range: &mut KeyRange) {
    if i > 0 {
        range.start = keys.key(i - 1);
    }
    if i < keys.count() {
        range.end = keys.key(i);
    }
}
