//! Priority for a transaction that keeps losing.
//!
//! It *claims* the keys of its last attempt. Other threads' writes to those wait until it has committed,
//! or its time is up. Claims are served in order, and a commit that has to wait for one joins the queue,
//! so that neither can starve the other. A thread waits only for claims that are older than all its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use tierstone_blockmgr::sync::{
    self, AtomicBool, AtomicUsize, Condvar, Mutex, Ordering::SeqCst, ThreadId,
};
use tierstone_btree::{Key, KeyRange};

use super::footprint::Footprint;
use crate::catalog::TableId;
use crate::log::Batch;
use crate::writes::{RangeSet, Row, RowMap, Rows};

/// The keys of a claim.
#[derive(Default)]
pub(super) struct Wanted {
    keys: RowMap,
    ranges: Vec<KeyRange>,
}

impl Wanted {
    /// Those of `footprint`, and all of some `tables`.
    pub fn new(footprint: Footprint, tables: &[TableId]) -> Self {
        let (mut keys, mut ranges) = (RowMap::default(), RangeSet::default());
        for key in footprint.keys() {
            keys.insert(Row::new(key, None));
        }
        let own = footprint.ranges_within(&KeyRange::all()).cloned();
        own.chain(tables.iter().map(|table| table.range())).for_each(|range| ranges.insert(range));
        Self { keys, ranges: ranges.to_vec() }
    }

    pub fn only(key: &[u8]) -> Self {
        Self { ranges: vec![KeyRange::only(key)], ..Self::default() }
    }

    fn footprint(&self) -> Footprint<'_> {
        Footprint {
            batch: Batch { ranges: &self.ranges, rows: Rows::Packed(&self.keys) },
            ..Footprint::default()
        }
    }
}

#[derive(Clone, Copy)]
enum Phase {
    /// Its thread is waiting for its turn.
    Queued,
    Until(Instant),
    Ended,
}

pub(super) struct Claim {
    wanted: Wanted,
    thread: ThreadId,
    phase: Mutex<Phase>,
    changed: Condvar,
    /// Whether its turn has begun, and nobody has written one of its keys since. It changes under the
    /// sequencer's lock.
    is_intact: AtomicBool,
}

impl Claim {
    fn is_in_force(&self) -> bool {
        match *self.phase.lock() {
            Phase::Queued => true,
            Phase::Until(deadline) => Instant::now() < deadline,
            Phase::Ended => false,
        }
    }

    fn set_phase(&self, new: Phase) {
        let mut phase = self.phase.lock();
        *phase = new;
        self.changed.notify_all();
    }

    /// Returns once it is no longer in force.
    pub fn await_end(&self) {
        let mut phase = self.phase.lock();
        loop {
            match *phase {
                Phase::Queued => self.changed.wait(&mut phase),
                Phase::Until(deadline) if Instant::now() < deadline => {
                    self.changed
                        .wait_for(&mut phase, deadline.saturating_duration_since(Instant::now()));
                }
                _ => return,
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Claims {
    /// The length of the queue, which every commit reads.
    count: CachePadded<AtomicUsize>,
    queue: Mutex<Vec<Arc<Claim>>>,
}

/// A place in the queue. Dropping it ends the claim.
pub(crate) struct Turn<'a> {
    claims: &'a Claims,
    claim: Arc<Claim>,
}

impl Claims {
    pub fn join(&self, wanted: Wanted) -> Turn<'_> {
        let (thread, phase) = (sync::current().id(), Mutex::new(Phase::Queued));
        let claim = Arc::new(Claim {
            wanted,
            thread,
            phase,
            changed: Condvar::new(),
            is_intact: AtomicBool::new(false),
        });
        let mut queue = self.queue.lock();
        queue.push(claim.clone());
        self.count.store(queue.len(), SeqCst);
        Turn { claims: self, claim }
    }

    /// The last claim that this thread must wait for before it writes `footprint`, and a key of both.
    #[inline]
    pub fn in_the_way(&self, footprint: Footprint) -> Option<(Arc<Claim>, Key)> {
        if self.count.load(SeqCst) == 0 {
            return None;
        }
        let (queue, thread) = (self.queue.lock(), sync::current().id());
        let older = queue.split(|claim| claim.thread == thread).next()?;
        let shared = |claim: &Arc<Claim>| {
            claim.wanted.footprint().shared_key(footprint).map(|key| (claim.clone(), key))
        };
        older.iter().rev().filter_map(shared).find(|(claim, _)| claim.is_in_force())
    }

    /// Notes that `footprint` is being written all the same, by the holder of `own` if by any.
    #[inline]
    pub fn note_written(&self, footprint: Footprint, own: Option<&Turn>) {
        if self.count.load(SeqCst) == 0 {
            return;
        }
        for claim in self.queue.lock().iter().filter(|claim| claim.is_intact.load(SeqCst)) {
            let is_own = own.is_some_and(|turn| Arc::ptr_eq(&turn.claim, claim));
            if !is_own && claim.wanted.footprint().shared_key(footprint).is_some() {
                claim.is_intact.store(false, SeqCst);
            }
        }
    }
}

impl Turn<'_> {
    /// Returns once no older claim is in its way.
    pub(super) fn await_older(&self) {
        while let Some((older, _)) = self.claims.in_the_way(self.claim.wanted.footprint()) {
            older.await_end();
        }
    }

    /// Call it under the sequencer's lock. The transaction must see every commit so far.
    pub(super) fn begin(&self) {
        self.claim.is_intact.store(true, SeqCst);
    }

    pub(super) fn end_after(&self, time: Duration) {
        self.claim.set_phase(Phase::Until(Instant::now() + time));
    }

    pub(super) fn is_intact(&self) -> bool {
        self.claim.is_intact.load(SeqCst)
    }

    /// Whether it has all the keys that `footprint` has in `table`.
    pub(super) fn covers(&self, footprint: Footprint, table: TableId) -> bool {
        let (own, table) = (self.claim.wanted.footprint(), table.range());
        let has_all_of = |range: &KeyRange| {
            let mut part = table.clone();
            part.clip(range);
            KeyRange::find(own.batch.ranges, &part.start)
                .is_some_and(|claimed| claimed.covers(&part))
        };
        footprint.keys_within(&table).all(|key| own.contains(key))
            && footprint.ranges_within(&table).all(has_all_of)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut queue = self.claims.queue.lock();
        queue.retain(|claim| !Arc::ptr_eq(claim, &self.claim));
        self.claims.count.store(queue.len(), SeqCst);
        drop(queue);
        self.claim.set_phase(Phase::Ended);
    }
}
