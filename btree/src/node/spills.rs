//! The spills of a parent of leaves.
//!
//! A leaf's rows are those of its block, under those of each spill whose bit it has, under its
//! overlay. A spill is freed once no leaf has its bit. The list and the bits change together, under
//! the shape lock and the parent's latch. Whoever reads a spill's block holds neither, and so asks
//! afterwards whether the spill has been retired.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use smallvec::SmallVec;
use tierstone_blockmgr::sync::{AtomicBool, Ordering::SeqCst};

use crate::memory::{ALLOCATION_OVERHEAD, Budget, Charge, Gauge};
use crate::page::{Child, MAX_SPILLS, SpillIndex};

pub(crate) struct Spill {
    pub index: SpillIndex,
    /// The blocks of it that readers have read besides the one that they needed anyway.
    reads: AtomicU32,
    retired: AtomicBool,
    _charge: Charge,
    /// A parent's last possible spill is written again with its next, even on a full disk.
    _disk: Option<Box<Charge>>,
}

impl Spill {
    /// One that has so many `older` ones in its parent.
    pub fn new(budget: &Arc<Budget>, index: SpillIndex, older: usize) -> Arc<Self> {
        let disk = || Box::new(budget.charge(Gauge::Disk, index.stored_bytes() as usize));
        let _disk = (older + 1 == MAX_SPILLS).then(disk);
        let memory = size_of::<Self>() + index.size() + 5 * ALLOCATION_OVERHEAD;
        let (reads, retired) = (AtomicU32::new(0), AtomicBool::new(false));
        Arc::new(Self {
            index,
            reads,
            retired,
            _disk,
            _charge: budget.charge(Gauge::Inner, memory),
        })
    }

    /// Whether its blocks may have been freed.
    pub fn is_retired(&self) -> bool {
        self.retired.load(SeqCst)
    }

    pub fn note_extra_read(&self) {
        self.reads.fetch_add(1, Relaxed);
    }
}

/// Some spills of one parent, the newest first.
pub(crate) type SpillStack = SmallVec<[Arc<Spill>; 4]>;

/// All spills of one parent, the oldest first.
#[derive(Clone, Default)]
pub(crate) struct Spills(Vec<Arc<Spill>>);

impl Spills {
    pub(super) fn loaded(budget: &Arc<Budget>, indexes: Vec<SpillIndex>) -> Self {
        Self(
            indexes
                .into_iter()
                .enumerate()
                .map(|(i, index)| Spill::new(budget, index, i))
                .collect(),
        )
    }

    pub fn all(&self) -> &[Arc<Spill>] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn indexes(&self) -> impl ExactSizeIterator<Item = &SpillIndex> + DoubleEndedIterator {
        self.0.iter().map(|spill| &spill.index)
    }

    /// Those whose bits are among `bits`.
    pub fn stack(&self, bits: u8) -> SpillStack {
        let chosen = self.0.iter().enumerate().filter(|(i, _)| bits >> i & 1 != 0);
        chosen.rev().map(|(_, spill)| spill.clone()).collect()
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.0.iter().map(Arc::as_ptr).eq(other.0.iter().map(Arc::as_ptr))
    }

    /// Whether readers have made at least `least` extra reads. If so, the count starts again.
    pub fn take_extra_reads(&self, least: impl FnOnce(u32) -> bool) -> bool {
        let enough = least(self.0.iter().map(|spill| spill.reads.load(Relaxed)).sum());
        if enough {
            self.0.iter().for_each(|spill| spill.reads.store(0, Relaxed));
        }
        enough
    }

    /// Puts `new` in place of the spills from `kept` on, which go to `dropped`. It takes over their
    /// bits, and its own is returned.
    pub(super) fn push(
        &mut self,
        kept: usize,
        new: Arc<Spill>,
        children: &mut [Child],
        dropped: &mut Vec<Arc<Spill>>,
    ) -> u8 {
        for old in self.0.drain(kept..) {
            new.reads.fetch_add(old.reads.load(Relaxed), Relaxed);
            old.retired.store(true, SeqCst);
            dropped.push(old);
        }
        self.0.push(new);
        let bit = 1 << kept;
        for child in children.iter_mut().filter(|child| child.spills >= bit) {
            child.spills = child.spills & (bit - 1) | bit;
        }
        bit
    }

    /// Moves the spills whose bit no child has to `dropped`, and closes up the bits.
    pub(super) fn drop_unused(&mut self, children: &mut [Child], dropped: &mut Vec<Arc<Spill>>) {
        if self.is_empty() {
            return;
        }
        let used = children.iter().fold(0, |used, child| used | child.spills);
        for i in (0..self.0.len()).rev().filter(|i| used >> i & 1 == 0) {
            let (old, below) = (self.0.remove(i), (1 << i) - 1);
            old.retired.store(true, SeqCst);
            dropped.push(old);
            for child in children.iter_mut() {
                child.spills = child.spills & below | child.spills >> 1 & !below;
            }
        }
    }
}
