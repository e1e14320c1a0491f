//! Choosing the zone of an SSD to use again, where to cut it, and which of its blocks to move.
//!
//! The choice is made from summaries alone. No block is read unless it moves.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::heat::{Heat, Ranking};
use super::summary::Record;
use super::{Store, Writer};
use crate::counters::Event;
use crate::geometry::{Geometry, summary_len};

/// The zones that a choice looks at beside the emptiest, and at most if none of those will do.
const CANDIDATES: (usize, usize) = (4, 16);

/// Without a forecast, the percentage of the space before a cut that must be worth keeping.
const STABLE: u64 = 97;

/// In a full tier, the value that a block needs to be moved however cheap writes are. Or it would
/// be written again and again for as long as there is any doubt that its day is over.
const LEAST_TO_MOVE: f32 = 0.5;

/// An indexed block of a zone.
pub(super) struct Listed {
    pub record: Record,
    heat: Heat,
    span: u32,
    pub survives: bool,
    /// The hits that it costs to move it or evict it.
    cost: f32,
}

pub(super) struct Plan {
    pub zone: usize,
    pub cut: u64,
    /// The blocks before the cut, and after it.
    pub kept: Vec<Record>,
    pub rest: Vec<Listed>,
}

impl Plan {
    pub fn blank(zone: usize, geometry: &Geometry) -> Self {
        Self { zone, cut: geometry.body(zone).start, kept: Vec::new(), rest: Vec::new() }
    }
}

impl Writer<'_> {
    /// The cheapest way to make room for `span` bytes and a good many more, if there is any.
    pub(super) fn plan(&mut self, span: u32) -> io::Result<Option<Plan>> {
        let store = self.store;
        let (size, evicts) = (store.geometry.zone_size, store.rules.evicts);
        store.filled.store(true, Relaxed);
        let unused = |zone| store.geometry.body_len(zone) - store.index.live(zone);
        let (emptiest, gain) = self.scout(|_, zone| unused(zone));
        let is_learned = store.rules.ranking == Ranking::Learned && evicts;

        let mut best: Option<(f32, Plan)> = None;
        if is_learned || gain >= span.max(size / if evicts { 2 } else { 8 }) {
            let listed = self.listed(emptiest)?;
            best = if is_learned {
                by_value(store, emptiest, listed, span)
            } else {
                keeping_the_stable(store, emptiest, listed, span)
            };
        }
        for tried in 0..if evicts { CANDIDATES.1 } else { 0 } {
            if best.as_ref().is_some_and(|(cost, _)| *cost <= 0.0 || tried >= CANDIDATES.0) {
                break;
            }
            let zone = self.turn_hand();
            let mut listed = self.listed(zone)?;
            let plan = if is_learned {
                by_value(store, zone, listed, span)
            } else {
                let ceiling = store.percentile(50);
                listed.iter_mut().for_each(|it| it.survives = store.level(it.heat) > ceiling);
                // A zone that is too hot to be worth it is left alone, for a while.
                if tried < CANDIDATES.0 && free(store, zone, &listed) < span.max(size / 4) {
                    continue;
                }
                evict_until(store, zone, &mut listed, span.max(size / 4));
                keeping_the_stable(store, zone, listed, span)
            };
            best = best.into_iter().chain(plan).min_by(|a, b| a.0.total_cmp(&b.0));
        }
        match best {
            Some(_) => store.counters.count(Event::Cleaning),
            None => store.refused.store(true, Relaxed),
        }
        Ok(best.map(|(_, plan)| plan))
    }

    /// A zone's indexed blocks in order. Those that its summary has lost are dropped.
    pub(super) fn listed(&self, zone: usize) -> io::Result<Vec<Listed>> {
        let store = self.store;
        let records = match &self.zones.open {
            _ if store.index.live(zone) == 0 => Ok(None),
            Some(open) if open.zone == zone => Ok(Some(open.records.clone())),
            _ => store.read_summary(zone),
        };
        let indexed = |&record: &Record| {
            let heat = store.index.get(record.hash).filter(|it| it.place == record.place)?.heat;
            let record = Record { warmth: record.warmth.max(heat.class.warmth()), ..record };
            let span = store.geometry.span(record.place.len());
            Some(Listed { record, heat, span, survives: true, cost: 0.0 })
        };
        let listed: Vec<_> = records.iter().flatten().flatten().filter_map(indexed).collect();
        store.drop_all_but(zone, listed.iter().map(|listed| listed.record.place));
        records.map(|_| listed)
    }
}

/// The bytes left for new entries if all the survivors are gathered at the start of the zone.
fn free(store: &Store, zone: usize, listed: &[Listed]) -> u32 {
    let live: u32 = listed.iter().filter(|it| it.survives).map(|it| it.span).sum();
    store.geometry.body_len(zone).saturating_sub(live + summary_len(listed.len() + 1))
}

/// Evicts the zone's coldest blocks, however hot, until `wanted` bytes are free.
fn evict_until(store: &Store, zone: usize, listed: &mut [Listed], wanted: u32) {
    let mut free = free(store, zone, listed);
    let mut survivors: Vec<_> = listed.iter_mut().filter(|it| it.survives).collect();
    survivors.sort_by_cached_key(|it| store.level(it.heat));
    for listed in survivors {
        if free >= wanted {
            break;
        }
        listed.survives = false;
        free += listed.span;
    }
}

/// Moves the blocks that are worth a write, and cuts where a freed byte costs the fewest hits.
fn by_value(store: &Store, zone: usize, mut listed: Vec<Listed>, span: u32) -> Option<(f32, Plan)> {
    let trust = |it: &Listed| store.outlook.trust[usize::from(it.heat.class.0)].get();
    let value = |it: &Listed| trust(it) * store.outlook.value(it.heat.class, store.age(it.heat));
    let least = if store.has_room() { 0.0 } else { LEAST_TO_MOVE };
    let price = |it: &Listed| store.price(it.record.place.len()).max(least);
    listed.iter_mut().for_each(|it| it.survives = value(it) > price(it));
    let wanted = span.max(store.geometry.body_len(zone) / 4);
    evict_until(store, zone, &mut listed, wanted);
    // Of two blocks with no value, the one that earns less is the better to lose.
    let loss = |it: &Listed| value(it) + trust(it) * store.rate(it.heat) / 8.0;
    listed.iter_mut().for_each(|it| it.cost = if it.survives { price(it) } else { loss(it) });
    cut(store, zone, listed, wanted, |_, cost, free| Some(cost / free as f32))
}

/// Cuts as late as the blocks before the cut are nearly all survivors.
fn keeping_the_stable(
    store: &Store,
    zone: usize,
    listed: Vec<Listed>,
    span: u32,
) -> Option<(f32, Plan)> {
    let start = store.geometry.body(zone).start;
    let hot: u64 = listed.iter().filter(|it| it.survives).map(|it| u64::from(it.span)).sum();
    let wanted = span.max(free(store, zone, &listed) / 2);
    cut(store, zone, listed, wanted, |(line, moved), _, _| {
        ((hot - moved) * 100 >= (line - start) * STABLE).then_some(0.0)
    })
}

/// Of the cuts that free `wanted` bytes, the latest with the lowest `score`. That is given the
/// cut's place, the bytes that would move, the cost of all that follows it, and the bytes freed.
fn cut(
    store: &Store,
    zone: usize,
    mut listed: Vec<Listed>,
    wanted: u32,
    score: impl Fn((u64, u64), f32, u64) -> Option<f32>,
) -> Option<(f32, Plan)> {
    let body = store.geometry.body(zone);
    let (mut moved, mut cost, mut records) = (0, 0.0, listed.len());
    let mut best: Option<(f32, usize, u64)> = None;
    for at in (0..=listed.len()).rev() {
        if let Some(next) = listed.get(at) {
            moved += if next.survives { u64::from(next.span) } else { 0 };
            records -= usize::from(!next.survives);
            cost += next.cost;
        }
        let line = listed[..at].last().map_or(body.start, |it| store.range_of(it.record.place).end);
        let free = body.end.saturating_sub(line + moved + u64::from(summary_len(records + 1)));
        if free >= wanted.into()
            && let Some(score) = score((line, moved), cost, free)
            && best.is_none_or(|(least, ..)| score < least)
        {
            best = Some((score, at, line));
        }
    }
    let (score, at, cut) = best?;
    let rest = listed.split_off(at);
    Some((score, Plan { zone, cut, kept: listed.into_iter().map(|it| it.record).collect(), rest }))
}
