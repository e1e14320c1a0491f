//! Carrying out the plans for a few parents at a time.

use tierstone_blockmgr::{Error, Result};

use super::leaves::{IfBusy, Reconciler};
use super::plan::{Goal, Plan};
use super::spiller::{SpillOutcome, spill};
use crate::memory::Shared;
use crate::node::Node;
use crate::page::{Commit, Key};

/// Parents are spilled together until their overlays take this much, or this share of the cache.
const SPILLED_TOGETHER: (u64, u64) = (384 << 10, 48);

/// And at most so many.
const MOST_PARENTS: usize = 32;

impl Reconciler {
    /// Takes the versions up to `horizon` of some leaves out of memory, in whichever way is
    /// cheapest. `parents` is in key order, and is asked for as many as are worth doing together.
    /// Returns about how much memory that freed.
    pub(super) fn reconcile_parents(
        &self,
        parents: impl Iterator<Item = Shared<Node>>,
        horizon: Commit,
        goal: Goal,
    ) -> Result<u64> {
        let enough = SPILLED_TOGETHER.0.min(self.below.budget().limit / SPILLED_TOGETHER.1);
        let (mut plans, mut rooms, mut memory) = (Vec::new(), Vec::new(), 0);
        // A parent is let go at once: when it is split, it keeps the old leaves alive.
        for parent in parents.take(MOST_PARENTS) {
            let (plan, room) = Plan::make(&self.below, parent.inner(), horizon, goal)?;
            memory += plan.memory;
            let only_spills = plan.spill.is_some() && plan.direct.is_empty();
            plans.push(plan);
            rooms.push(room);
            if memory >= enough || !only_spills {
                break;
            }
        }
        let if_busy = if goal == Goal::Memory { IfBusy::Skip } else { IfBusy::Wait };
        self.carry_out(plans, horizon, if_busy)
    }

    fn carry_out(&self, mut plans: Vec<Plan>, horizon: Commit, if_busy: IfBusy) -> Result<u64> {
        let jobs: Vec<_> = plans.iter().filter_map(|plan| plan.spill.as_ref()).collect();
        let outcomes =
            if jobs.is_empty() { Vec::new() } else { spill(&self.below, &jobs, if_busy)? };
        let mut must_merge = Vec::new();
        for (plan, outcome) in plans.iter_mut().filter(|plan| plan.spill.is_some()).zip(outcomes) {
            let job = plan.spill.take().expect("it has one");
            match outcome {
                SpillOutcome::Busy if plan.direct.is_empty() => plan.memory = 0,
                SpillOutcome::Done | SpillOutcome::Busy => {}
                SpillOutcome::MustMerge => must_merge.push((job.key, std::mem::take(plan).memory)),
            }
        }
        let mut freed = 0;
        for (key, memory) in must_merge {
            freed += self.merge_spills(&key, if_busy)?.map_or(0, |_| memory);
        }
        for Plan { merge, direct, memory, .. } in plans {
            for batch in direct.chunks(self.batch_len()) {
                self.reconcile_batch(batch, horizon)?;
                self.below.cache.make_room();
            }
            freed += match merge {
                Some(key) => self.merge_or_spill(&key, memory, horizon, if_busy)?,
                None => memory,
            };
        }
        Ok(freed)
    }

    /// Merges the spills of the parent for `key`, whose overlays take `memory`.
    fn merge_or_spill(
        &self,
        key: &Key,
        memory: u64,
        horizon: Commit,
        if_busy: IfBusy,
    ) -> Result<u64> {
        let nodes = &self.below.nodes;
        match self.merge_spills(key, if_busy) {
            // A leaf that cannot be read must not keep all its siblings dirty.
            Err(error @ Error::Io { action: "read", .. }) => {
                tracing::warn!(%error, "could not merge spills");
                let (parent, _) = nodes.next_parent(nodes.top(), key).ok_or(error)?;
                let plan = Plan::reading_least(&self.below, parent.inner(), horizon);
                drop(parent);
                self.carry_out(vec![plan], horizon, if_busy)
            }
            merged => Ok(merged?.map_or(0, |_| memory)),
        }
    }
}
