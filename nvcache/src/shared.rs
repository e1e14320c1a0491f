//! An open block cache, as all its users share it: the path of a block from offer to medium.
//!
//! No caller waits for the writer. On memory, a caller writes the block itself if the next part of
//! the tier is free. Every other write is left to the background thread, through the bounded backlog.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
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

/// A mapped tier erases its freed blocks once in so many ticks. Most are overwritten before that.
const TICKS_BETWEEN_BURIALS: usize = 10;

/// The time that a tick or a close may spend on freed blocks.
const TIDYING: Duration = Duration::from_secs(1);

/// The time that a close may spend on the blocks that wait.
const DRAINING: Duration = Duration::from_secs(2);

/// After so many reads from the OS cache that led to no write, a thread tells of only one in
/// `SAMPLED`, which keeps the tier's cost off the hot path.
const UNEVENTFUL: u32 = 256;
const SAMPLED: u32 = 16;

thread_local! {
    /// The last key that this thread has missed on an SSD, and for a few of them when. The time
    /// until it is offered is that of the store behind the tier.
    static MISSED: Cell<Option<(u128, Option<Instant>)>> = const { Cell::new(None) };
    static UNEVENTFUL_READS: Cell<u32> = const { Cell::new(0) };
}

pub(crate) struct Shared {
    pub store: Store,
    pub policy: Policy,
    pub alarm: Alarm,
    backlog: Backlog,
    /// The data of all the users whose files the OS caches, in bytes.
    pub buffered_data: AtomicU64,
    dram: Option<Dram>,
    lossless: bool,
    ticks: AtomicUsize,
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
            lossless: settings.lossless,
            ticks: AtomicUsize::new(0),
        })
    }

    pub fn lookup(&self, key: u128, block: &mut [u8]) -> bool {
        let store = &self.store;
        if self.dram.as_ref().is_some_and(|dram| dram.read(key, block)) {
            store.counters.count(Event::DramHit);
            return true;
        }
        if self.read_waiting(key, block) {
            self.count_lookup(key, true);
            return true;
        }
        let found = store.find(key).filter(|&(place, _)| store.read(key, place, block));
        self.count_lookup(key, found.is_some());
        let Some((_, heat)) = found else { return false };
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

    pub fn lookup_many<'a>(
        &self,
        blocks: impl Iterator<Item = (u128, &'a mut [u8])>,
        hits: &mut [bool],
    ) {
        if !self.store.has_summaries() || self.dram.is_some() {
            return blocks.zip(hits).for_each(|((key, block), hit)| *hit = self.lookup(key, block));
        }
        let mut on_medium = Vec::with_capacity(hits.len());
        for ((key, block), hit) in blocks.zip(hits) {
            *hit = self.read_waiting(key, block);
            match (!*hit).then(|| self.store.find(key)).flatten() {
                Some((place, _)) => on_medium.push((key, place, block, hit)),
                None => self.count_lookup(key, *hit),
            }
        }
        self.store.read_many(&mut on_medium);
        on_medium.iter().for_each(|(key, _, _, hit)| self.count_lookup(*key, **hit));
    }

    /// A block is indexed before it leaves the backlog, so it cannot slip by if this is asked first.
    fn read_waiting(&self, key: u128, block: &mut [u8]) -> bool {
        let waiting = self.backlog.get(key).filter(|it| it.block.len() == block.len());
        waiting.map(|waiting| block.copy_from_slice(&waiting.block)).is_some()
    }

    fn count_lookup(&self, key: u128, hit: bool) {
        let store = &self.store;
        if hit {
            store.counters.count(Event::TierHit);
            return self.policy.note_hit(store, &self.backlog);
        }
        let misses = store.counters.count_own(Event::Miss);
        if store.has_summaries() {
            MISSED.set(Some((key, (misses % 8 == 1).then(Instant::now))));
        }
    }

    /// Whether this offer of a block that was read follows the thread's miss of it.
    pub fn ends_miss(&self, key: u128) -> bool {
        let Some((_, since)) = MISSED.get().filter(|(missed, _)| *missed == key) else {
            return false;
        };
        MISSED.set(None);
        since.inspect(|since| self.store.health.note_store_read(since.elapsed()));
        true
    }

    /// Offers a block that the OS cache has. A copy is of use only once that has lost it, so one is
    /// made only of blocks that last.
    pub fn offer_spare(&self, key: u128, block: &[u8], origin: Origin) {
        let (store, is_read) = (&self.store, matches!(origin, Origin::Read));
        if is_read {
            let reads = UNEVENTFUL_READS.get().wrapping_add(1);
            UNEVENTFUL_READS.set(reads);
            let is_sampled = reads > UNEVENTFUL;
            if is_sampled && !reads.is_multiple_of(SAMPLED) {
                return;
            }
            store.counters.count(Event::OtherUse);
            store.counters.add(Event::Unsampled, u64::from(is_sampled) * u64::from(SAMPLED - 1));
            self.policy.note_hit(store, &self.backlog);
            if store.refresh(key) {
                return;
            }
            store.counters.count(Event::Lack);
        }
        if !self.policy.is_calm() {
            store.counters.count(Event::DroppedSmall);
        } else if self.offer(key, block, origin) && is_read && store.has_room() {
            UNEVENTFUL_READS.set(0);
        }
    }

    /// Returns whether the block was wanted.
    pub fn offer(&self, key: u128, block: &[u8], origin: Origin) -> bool {
        if !self.store.accepts(block.len()) {
            self.store.counters.count(Event::DroppedSize);
            return false;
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
        dram.is_some_and(|dram| self.hold_in(dram, key, block))
            || self.offer_to_medium(key, block, origin)
    }

    pub fn invalidate(&self, key: u128) {
        if let Some(dram) = &self.dram {
            dram.remove(key);
        }
        self.backlog.cancel(key);
        self.store.forget(key);
    }

    pub fn stats(&self) -> Stats {
        self.store.health.check_for_hang(&self.store.counters);
        Stats {
            bytes_per_day: self.policy.bytes_per_day,
            budget_limited: self.policy.is_short(),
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
                self.tick(false);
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
        if self.store.health.may_write() {
            self.store.tidy_until(Instant::now() + TIDYING);
        }
        _ = self.store.writer().write_back();
    }

    /// Does on this thread whatever the background thread has yet to do.
    pub fn settle(&self) {
        while self.step() {}
        self.tick(true);
    }

    /// Restores one zone and writes the waiting blocks. Returns whether there was any such work.
    /// The store counts its own failures, and nothing more can be done about them.
    fn step(&self) -> bool {
        let health = &self.store.health;
        let restore = || health.watch(|| self.store.restore_next().unwrap_or(true));
        (health.may_read() && restore()) | self.write_some()
    }

    fn write_some(&self) -> bool {
        let store = &self.store;
        let undo = |key| _ = store.forget(key);
        let write = |entry: &Entry<_>| match store.health.may_write() {
            false => store.counters.count(Event::DroppedSick),
            true if self.alarm.has_been_closed_for(DRAINING) => {
                store.counters.count(Event::DroppedBusy)
            }
            true => _ = store.health.watch(|| store.next_writer().insert(entry)),
        };
        self.backlog.drain(write, undo)
    }

    fn tick(&self, on_request: bool) {
        let store = &self.store;
        self.policy.tick(store, &self.backlog);
        _ = store.health.watch(|| store.writer().write_back());
        store.check_health(on_request);
        let ticks = self.ticks.fetch_add(1, Relaxed) + 1;
        let is_due = !on_request && ticks.is_multiple_of(TICKS_BETWEEN_BURIALS);
        if store.health.may_write() && (store.has_summaries() || is_due) {
            let started = Instant::now();
            let goes_on = || on_request || started.elapsed() < TIDYING && !self.alarm.is_closed();
            store.health.watch(|| store.tidy(ticks, goes_on));
        }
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

    fn offer_to_medium(&self, key: u128, block: &[u8], origin: Origin) -> bool {
        let (store, is_memory) = (&self.store, self.store.device.medium == Medium::Memory);
        if self.is_on_medium(key) || self.backlog.get(key).is_some() {
            return false;
        }
        let verdict = if !store.health.may_write() {
            Err(Event::DroppedSick)
        } else if !is_memory && !self.backlog.has_room_for(block) {
            store.health.check_for_hang(&store.counters);
            Err(Event::DroppedBusy)
        } else {
            self.policy.judge((store, &self.backlog), key, block.len(), origin)
        };
        let Ok(heat) = verdict.inspect_err(|&reason| store.counters.count(reason)) else {
            return matches!(verdict, Err(Event::DroppedBusy));
        };
        let entry = Entry::new(key, block, heat);
        if self.lossless {
            _ = store.next_writer().insert(&entry);
        } else if is_memory && let Some(mut writer) = store.try_next_writer() {
            _ = writer.insert(&entry);
        } else if self.backlog.push(&entry) {
            let pressing = self.backlog.bytes() > backlog::MAX_BYTES / 8;
            self.alarm.ring(if pressing { Urgency::Pressing } else { Urgency::Some });
        } else {
            store.counters.count(Event::DroppedBusy);
        }
        true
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
            let first = Cell::new(true);
            let misses = |_: &_| (1000..if first.take() { 2000 } else { 0 }).for_each(miss);
            (2000..2100).for_each(miss);
            assert!(shared.backlog.drain(misses, drop), "{medium}");
        }
    }

    #[test]
    fn a_tier_in_memory_has_several_writers() {
        let dir = tempfile::tempdir().unwrap();
        let settings = Settings::new(Location::File(dir.path().join("tier")), 4 << 20);
        let shared = Shared::open(&Settings { medium: Some(Medium::Memory), ..settings }).unwrap();
        let _writer = shared.store.writer();
        (0..400).for_each(|key| _ = shared.offer(key, &[1; 100], Origin::Read));
        assert_eq!(shared.stats().inserts, 300);
    }
}
