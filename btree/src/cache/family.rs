//! Caches that share one budget. Whichever needs room moves all their clocks in turn, so that one
//! which nobody reads any more does not keep its pages from the others.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use tierstone_blockmgr::sync::RwLock;

use super::Cache;

pub(super) struct Family {
    members: RwLock<Vec<Weak<Cache>>>,
    turn: AtomicUsize,
}

impl Family {
    pub fn of(first: &Arc<Cache>) -> Arc<Self> {
        Arc::new(Self { members: RwLock::new(vec![Arc::downgrade(first)]), turn: 0.into() })
    }

    pub fn add(&self, cache: &Arc<Cache>) {
        let mut members = self.members.write();
        members.retain(|member| member.strong_count() > 0);
        members.push(Arc::downgrade(cache));
    }

    /// Returns whether any member is left.
    pub fn remove(&self, cache: &Cache) -> bool {
        let mut members = self.members.write();
        members.retain(|member| member.strong_count() > 0 && !std::ptr::eq(member.as_ptr(), cache));
        !members.is_empty()
    }

    /// Evicts until there is a little room, or each member has had a turn.
    pub fn evict(&self) {
        let turns = self.members.read().len();
        for _ in 0..turns {
            let members = self.members.read();
            let turn = self.turn.fetch_add(1, Relaxed).checked_rem(members.len());
            let Some(cache) = turn.and_then(|turn| members[turn].upgrade()) else { continue };
            drop(members);
            cache.clock.evict();
            if !cache.room.is_full() {
                return;
            }
        }
    }
}
