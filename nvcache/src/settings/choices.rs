//! The policies that a user chooses between, and their names.

use crate::names::names;

/// Which blocks a tier admits. All but `Adaptive` are from the paper "Writes Hurt".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Admission {
    /// Spends the medium's write budget on the blocks most likely to be read again.
    #[default]
    Adaptive,
    /// The published design: small-bypass, and nothing is admitted while inserts and removals
    /// exceed a share of all lookups so far.
    Paper,
    /// Every block read or written: the paper's alloc-read-write.
    Always,
    /// Every block read.
    NoWriteAllocate,
    /// Every block read or written, once the data outgrows the OS cache.
    SmallBypass,
    /// Every block read, and rewrites of cached blocks, as in OpenCAS.
    WriteAround,
}

names!(Admission, "admission policy", {
    Adaptive => "adaptive",
    Paper => "paper",
    Always => "always",
    NoWriteAllocate => "no-write-allocate",
    SmallBypass => "small-bypass",
    WriteAround => "write-around",
});

/// When a full tier evicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// Whenever an admitted block needs room. The default, except under [`Admission::Paper`].
    Eager,
    /// Once a second when 95% full: of the blocks that have long been idle, the least often used.
    Lfru,
    /// Never: only invalidation makes room.
    Never,
}

names!(Eviction, "eviction policy", { Eager => "eager", Lfru => "lfru", Never => "never" });

/// Where a new block goes when a tier has a DRAM level, and whether it comes back up.
///
/// In each, the least recently used blocks of the DRAM level are offered to the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Placement {
    /// New blocks go to DRAM, and never return once they have left.
    DramFirst,
    /// New blocks go to the medium, and rise after more than 6 hits there.
    TierFirst,
    /// New blocks go to DRAM, and return after more than 4 hits on the medium.
    Bidirectional,
}

names!(Placement, "placement", {
    DramFirst => "dram-first",
    TierFirst => "tier-first",
    Bidirectional => "bidirectional",
});
