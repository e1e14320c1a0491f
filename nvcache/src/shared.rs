//! An open block cache, as all its users share it: the path of a block from offer to medium.
//!
//! No caller waits for the writer. On memory, a caller writes the block itself if the next part of
//! the tier is free. Every other write is left to the background thread, through the bounded backlog.

use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use crate::alarm::{Alarm, Urgency};
use crate::backlog::{self, Backlog};
use crate::counters::Event;
use crate::dram::Dram;
use crate::error::Result;
use crate::medium::Medium;
use crate::policy::{Origin, Policy};
use crate::settings::Settings;
use crate::stats::Stats;
use crate::store::heat::Heat;
use crate::store::{Entry, Hash, Store};

const TICK: Duration = Duration::from_secs(1);

/// While offers keep coming, they gather for this long.
const NAP: Duration = Duration::from_millis(2);

pub(crate) struct Shared {
    pub store: Store,
    pub policy: Policy,
    pub alarm: Alarm,
    backlog: Backlog,
    /// The data of all the users whose files the OS caches, in bytes.
    pub buffered_data: AtomicU64,
    dram: Option<Dram>,
}

impl Shared {
    pub fn open(settings: &Settings) -> Result<Self> {
        let store = Store::open(settings, Policy::rules(settings))?;
        let dram = |(size, placement)| Dram::new(size, placement, settings.promotion_threshold);
        Ok(Self {
            policy: Policy::new(settings, &store),
            store,
            alarm: Alarm::new(),
            backlog: Backlog::new(),
            buffered_data: AtomicU64::new(0),
            dram: settings.dram.map(dram),
        })
    }

    pub fn lookup(&self, key: u128, block: &mut [u8]) -> bool {
        let store = &self.store;
        if self.dram.as_ref().is_some_and(|dram| dram.read(key, block)) {
            store.counters.count(Event::DramHit);
            return true;
        }
        // A block is indexed before it leaves the backlog, so in this order it cannot slip by.
        if let Some(waiting) = self.backlog.get(key).filter(|it| it.block.len() == block.len()) {
            block.copy_from_slice(&waiting.block);
            store.counters.count(Event::TierHit);
            return true;
        }
        let Some((_, heat)) = store.find(key).filter(|&(place, _)| store.read(key, place, block))
        else {
            store.counters.count(Event::Miss);
            return false;
        };
        store.counters.count(Event::TierHit);
        if let Some(dram) = &self.dram
            && dram.threshold.is_some_and(|threshold| heat.hits >= threshold)
            && self.hold_in(dram, key, block)
        {
            // The copy on the medium stays, so that coming back down need not cost a write.
            store.index.reheat(Hash::of(key), |heat| Heat { hits: 0, ..heat });
            store.counters.count(Event::Promotion);
        }
        true
    }

    pub fn offer(&self, key: u128, block: &[u8], origin: Origin) {
        if !self.store.accepts(block.len()) {
            return self.store.counters.count(Event::DroppedSize);
        }
        let dram = self.dram.as_ref().filter(|dram| {
            let cached = |key| dram.contains(key) || self.is_on_medium(key);
            dram.takes_new_blocks
                && match origin {
                    Origin::Read => true,
                    Origin::Write { replaces } => {
                        self.policy.takes_write(|| replaces.is_some_and(cached))
                    }
                }
        });
        if !dram.is_some_and(|dram| self.hold_in(dram, key, block)) {
            self.offer_to_medium(key, block, origin);
        }
    }

    pub fn invalidate(&self, key: u128) {
        if let Some(dram) = &self.dram {
            dram.remove(key);
        }
        self.backlog.cancel(key);
        self.store.forget(key);
    }

    pub fn stats(&self) -> Stats {
        Stats {
            backlog_bytes: self.backlog.bytes(),
            dram_used_bytes: self.dram.as_ref().map_or(0, Dram::bytes),
            ..Stats::of(&self.store)
        }
    }

    /// The background thread, which runs until the alarm is closed.
    pub fn work(&self) {
        let (mut next_tick, mut was_busy) = (Instant::now() + TICK, false);
        while !self.alarm.is_closed() {
            let busy = self.step();
            let now = Instant::now();
            if now >= next_tick {
                self.tick();
                next_tick = now + TICK;
            }
            match (busy, was_busy) {
                (true, _) => {}
                (false, true) => self.alarm.rest(NAP, Urgency::Pressing, || false),
                _ => self.alarm.rest(next_tick - now, Urgency::Some, || self.backlog.len() > 0),
            }
            was_busy = busy;
        }
        while self.write_some() {}
    }

    /// Does on this thread whatever the background thread has yet to do.
    pub fn settle(&self) {
        while self.step() {}
        self.tick();
    }

    /// Restores one zone and writes a few waiting blocks. Returns whether there was any such work.
    /// The store counts its own failures, and nothing more can be done about them.
    fn step(&self) -> bool {
        self.store.restore_next().unwrap_or(true) | self.write_some()
    }

    fn write_some(&self) -> bool {
        let store = &self.store;
        let undo = |key| _ = store.forget(key);
        self.backlog.drain(16, |entry| _ = store.next_writer().insert(entry), undo)
    }

    fn tick(&self) {
        self.policy.tick(&self.store);
        _ = self.store.writer().write_back();
    }

    /// Puts a block in DRAM if it fits, and offers those that it pushes out to the medium.
    fn hold_in(&self, dram: &Dram, key: u128, block: &[u8]) -> bool {
        let Some(pushed_out) = dram.insert(key, block) else { return false };
        for (key, block) in pushed_out {
            self.store.counters.count(Event::Demotion);
            // Its hits in DRAM went unseen below, where an old copy has been cooling.
            self.store.refresh(key);
            self.offer_to_medium(key, &block, Origin::Read);
        }
        true
    }

    fn offer_to_medium(&self, key: u128, block: &[u8], origin: Origin) {
        let store = &self.store;
        if self.is_on_medium(key) {
            return;
        }
        if store.device.medium != Medium::Memory && !self.backlog.has_room_for(block) {
            return store.counters.count(Event::DroppedBusy);
        }
        let entry = match self.policy.judge(store, key, block.len(), origin, self.backlog.len()) {
            Ok(heat) => Entry::new(key, block, heat),
            Err(reason) => return store.counters.count(reason),
        };
        if store.device.medium == Medium::Memory
            && let Some(mut writer) = store.try_next_writer()
        {
            _ = writer.insert(&entry);
        } else if self.backlog.push(&entry) {
            let pressing = self.backlog.bytes() > backlog::MAX_BYTES / 8;
            self.alarm.ring(if pressing { Urgency::Pressing } else { Urgency::Some });
        } else {
            store.counters.count(Event::DroppedBusy);
        }
    }

    fn is_on_medium(&self, key: u128) -> bool {
        self.store.index.get(Hash::of(key)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Location;

    #[test]
    fn a_miss_waits_for_neither_the_policy_nor_a_writer_nor_whoever_drains_the_backlog() {
        for medium in [Medium::Memory, Medium::Optane, Medium::Ssd] {
            let dir = tempfile::tempdir().unwrap();
            let settings = Settings::new(Location::File(dir.path().join("tier")), 4 << 20);
            let settings = Settings { medium: Some(medium), overhead_limit: 9.0, ..settings };
            let shared = Shared::open(&settings).unwrap();
            let miss = |key| {
                assert!(!shared.lookup(key, &mut [0; 100]));
                shared.offer(key, &[1; 100], Origin::Read);
            };
            (0..500).for_each(miss);
            let _writer = shared.store.writer();
            let _review = shared.policy.hold_review();
            let misses = |_: &_| (1000..2000).for_each(miss);
            (2000..2100).for_each(miss);
            assert!(shared.backlog.drain(1, misses, drop), "{medium}");
        }
    }

    #[test]
    fn a_tier_in_memory_has_several_writers() {
        let dir = tempfile::tempdir().unwrap();
        let settings = Settings::new(Location::File(dir.path().join("tier")), 4 << 20);
        let shared = Shared::open(&Settings { medium: Some(Medium::Memory), ..settings }).unwrap();
        let _writer = shared.store.writer();
        (0..400).for_each(|key| shared.offer(key, &[1; 100], Origin::Read));
        assert_eq!(shared.stats().inserts, 300);
    }
}
