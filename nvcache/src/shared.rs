//! An open block cache, as all its users share it: the path of a block from offer to medium.
//!
//! No caller waits for the writer. On memory, a caller that finds it free writes the block itself.
//! Every other write is left to the background thread, through the bounded backlog.

use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use crate::backlog::Backlog;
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

pub(crate) struct Shared {
    pub store: Store,
    pub policy: Policy,
    pub backlog: Backlog,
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
            backlog: Backlog::default(),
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

    /// The background thread, which runs until the backlog is closed.
    pub fn work(&self) {
        let mut next_tick = Instant::now() + TICK;
        loop {
            let busy = self.step();
            let now = Instant::now();
            if now >= next_tick {
                self.tick();
                next_tick = now + TICK;
            }
            if !self.backlog.wait(if busy { now } else { next_tick }) {
                return;
            }
        }
    }

    /// Does on this thread whatever the background thread has yet to do.
    pub fn settle(&self) {
        while self.step() {}
        self.tick();
    }

    /// Restores one zone and writes a few waiting blocks. Returns whether there was any such work.
    /// The store counts its own failures, and nothing more can be done about them.
    fn step(&self) -> bool {
        let mut writer = self.store.writer();
        let mut busy = writer.restore_next().unwrap_or(true);
        for entry in std::iter::from_fn(|| self.backlog.pop()).take(16) {
            _ = writer.insert(&entry);
            busy = true;
        }
        busy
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
        let entry = match self.policy.judge(store, key, block.len(), origin, self.backlog.len()) {
            Ok(heat) => Entry::new(key, block, heat),
            Err(reason) => return store.counters.count(reason),
        };
        if store.device.medium == Medium::Memory
            && let Some(mut writer) = store.try_writer()
        {
            _ = writer.insert(&entry);
        } else if !self.backlog.push(&entry) {
            store.counters.count(Event::DroppedBusy);
        }
    }

    fn is_on_medium(&self, key: u128) -> bool {
        self.store.index.get(Hash::of(key)).is_some()
    }
}
