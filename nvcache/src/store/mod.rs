//! Entries in zones: what the block cache and the look-aside cache are both built on.
//!
//! The zones are divided into parts, and one thread at a time changes a part, holding its [`Writer`].
//! Readers never wait for it: they copy an entry out and check the copy, and a mismatch is a miss.

mod append;
mod clean;
mod ghosts;
pub(crate) mod heat;
mod index;
mod layout;
pub(crate) mod outlook;
mod pace;
mod ranking;
mod read;
mod recycle;
mod restore;
mod room;
mod space;
mod summary;
mod table;
mod tidy;
mod writer;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};

use self::heat::{Ranking, Tick};
pub(crate) use self::index::Hash;
use self::index::Index;
pub(crate) use self::layout::Contents;
use self::layout::{Kind, Salt};
use self::outlook::Outlook;
pub(crate) use self::pace::Pace;
use self::restore::FreedEarly;
use self::table::{Packing, Place};
use self::writer::Zones;
pub(crate) use self::writer::{Entry, Writer};
use crate::counters::{Counters, Event, thread_number};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::geometry::{Geometry, HEADER};
use crate::health::Health;
use crate::medium::Medium;
use crate::os::locks::Mutex;
use crate::settings::{Location, Settings};

/// How a store behaves.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub contents: Contents,
    pub ranking: Ranking,
    /// Whether anything asks how many hits a block has had.
    pub counts_hits: bool,
    /// Whether an insert may evict to make room.
    pub evicts: bool,
}

pub(crate) struct Store {
    pub device: Device,
    pub geometry: Geometry,
    pub index: Index,
    pub counters: Counters,
    pub salt: Salt,
    pub rules: Rules,
    pub outlook: Outlook,
    pub health: Health,
    freed_early: FreedEarly,
    now: AtomicU16,
    /// Whether an insert has ever run out of unused space.
    filled: AtomicBool,
    /// Whether an insert has lately found no room at all.
    refused: AtomicBool,
    /// How many zones have not been searched since opening.
    unrestored: AtomicUsize,
    parts: Box<[Part]>,
}

#[repr(align(128))]
struct Part(Mutex<Zones>);

impl Store {
    /// Opens the tier, or builds it anew. Old entries appear as [`Store::restore_next`] finds them.
    pub fn open(settings: &Settings, rules: Rules) -> Result<Self> {
        let device = Device::open(settings)?;
        let geometry = match settings.location {
            Location::Simulated(geometry) => geometry,
            _ => Geometry::new(settings.size, device.medium),
        };
        let fresh = Salt(settings.salt.unwrap_or_else(layout::random));
        let kind = (rules.contents, has_summaries(&device, rules));
        let (salt, warm) = read_or_write_superblock(&device, &geometry, kind, fresh)
            .map_err(Error::io("prepare", &settings.location.path()))?;
        // Only memory gains from several writers. A simulation has one, to fill to the last block.
        let zones = geometry.zones();
        let parts = match (device.medium, rules.contents, &settings.location) {
            (_, _, Location::Simulated(_)) => 1,
            (Medium::Memory, Contents::Blocks, _) => (zones / 16).clamp(1, 64),
            (Medium::Optane, Contents::Blocks, _) if settings.lossless => (zones / 4).clamp(1, 64),
            _ => 1,
        };
        let part = |n| Zones::new(geometry, zones * n / parts..zones * (n + 1) / parts, warm);
        Ok(Self {
            device,
            geometry,
            index: Index::new(geometry, Packing::new(&geometry, rules.ranking, rules.counts_hits)),
            counters: Counters::default(),
            salt,
            rules,
            outlook: Outlook::new(),
            health: Health::new(settings.location.path()),
            freed_early: FreedEarly::default(),
            now: AtomicU16::new(0),
            filled: AtomicBool::new(false),
            refused: AtomicBool::new(false),
            unrestored: AtomicUsize::new(if warm { zones } else { 0 }),
            parts: (0..parts).map(|n| Part(Mutex::new(part(n)))).collect(),
        })
    }

    /// The first part's writer, which on an SSD or in a look-aside cache is the only one.
    pub fn writer(&self) -> Writer<'_> {
        Writer { store: self, zones: self.parts[0].0.lock() }
    }

    /// The writer of the part whose turn it is.
    pub fn next_writer(&self) -> Writer<'_> {
        Writer { store: self, zones: self.next_part().0.lock() }
    }

    /// The same, if it is free.
    pub fn try_next_writer(&self) -> Option<Writer<'_>> {
        Some(Writer { store: self, zones: self.next_part().0.try_lock()? })
    }

    /// Each thread goes round the parts, which fills them evenly.
    fn next_part(&self) -> &Part {
        let turn = self.counters.count_own(Event::Turn) as usize + thread_number();
        &self.parts[turn % self.parts.len()]
    }

    fn writers(&self) -> impl Iterator<Item = Writer<'_>> {
        self.parts.iter().map(|part| Writer { store: self, zones: part.0.lock() })
    }

    /// Indexes the entries of one more zone in each part. Returns false once there is none left.
    pub fn restore_next(&self) -> io::Result<bool> {
        if self.zones_to_restore() == 0 {
            return Ok(false);
        }
        self.writers().try_for_each(|mut writer| writer.restore_next()).map(|()| true)
    }

    /// Drops a block from the index alone, and returns where it was.
    pub fn forget(&self, key: u128) -> Option<Place> {
        let hash = Hash::of(key);
        let Some(slot) = self.index.remove_if(hash, |_| true) else {
            if self.zones_to_restore() > 0 && self.rules.contents == Contents::Blocks {
                self.freed_early.add(hash);
            }
            self.index.recall(hash, true).inspect(|&heat| self.note_free(heat));
            return None;
        };
        self.note_free(slot.heat);
        self.index.note_freed(slot.place);
        self.counters.count(Event::Invalidation);
        Some(slot.place)
    }

    /// Drops the blocks of a zone that are not among `found`, which ascend. Damage has hidden them,
    /// and their slots would otherwise stay for ever. Returns whether there were none.
    fn drop_all_but(&self, zone: usize, found: impl Iterator<Item = Place> + Clone) -> bool {
        let spans: u32 = found.clone().map(|place| self.geometry.span(place.len())).sum();
        if self.index.live(zone) <= spans {
            return true;
        }
        let (zone, found) = (self.geometry.zone(zone), Vec::from_iter(found.map(Place::offset)));
        let is_lost = |offset| zone.contains(&offset) && found.binary_search(&offset).is_err();
        self.counters.add(Event::Damage, self.index.remove_all(|it| is_lost(it.place.offset())));
        false
    }

    /// The space that an entry takes.
    fn range_of(&self, place: Place) -> Range<u64> {
        place.offset()..place.offset() + u64::from(self.geometry.span(place.len()))
    }

    pub fn accepts(&self, len: usize) -> bool {
        (1..=self.geometry.max_block()).contains(&len)
    }

    /// Whether a new block is likely to cost no old one its place.
    pub fn has_room(&self) -> bool {
        !self.has_filled() || self.index.fullness() < 0.75
    }

    /// Whether an insert has ever run out of unused space.
    pub fn has_filled(&self) -> bool {
        self.filled.load(Relaxed)
    }

    /// Whether an insert has found no room since the last call.
    pub fn take_refusal(&self) -> bool {
        self.refused.swap(false, Relaxed)
    }

    pub fn zones_to_restore(&self) -> usize {
        self.unrestored.load(Relaxed)
    }

    pub fn now(&self) -> Tick {
        self.now.load(Relaxed)
    }

    pub fn set_now(&self, now: Tick) {
        // Every lookup reads this line, so it is written only for a change.
        if now != self.now() {
            self.now.store(now, Relaxed);
        }
    }

    /// Whether new entries may go between old ones. An SSD wants whole zones written, and a removed
    /// value must be disowned before its space is used again.
    fn fills_gaps(&self) -> bool {
        self.rules.contents == Contents::Blocks && self.device.medium != Medium::Ssd
    }

    fn noting_failure<T>(&self, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|_| self.counters.count(Event::IoError))
    }

    fn noting_failed_write<T>(&self, result: io::Result<T>) -> io::Result<T> {
        if result.is_err() && self.rules.contents == Contents::Blocks {
            self.health.note_failed_write(&self.counters);
        }
        self.noting_failure(result)
    }

    pub fn has_summaries(&self) -> bool {
        has_summaries(&self.device, self.rules)
    }
}

fn has_summaries(device: &Device, rules: Rules) -> bool {
    rules.contents == Contents::Blocks && device.medium == Medium::Ssd
}

/// Returns the tier's salt, and whether it is an old one.
fn read_or_write_superblock(
    device: &Device,
    geometry: &Geometry,
    kind: Kind,
    fresh: Salt,
) -> io::Result<(Salt, bool)> {
    let mut found = [0; HEADER];
    if device.is_poisoned(0..HEADER as u64) {
        return Err(io::Error::other("its first page has a media error"));
    }
    device.read(0, &mut found, &mut [])?;
    if let Some(salt) = Salt::of(&found, geometry, kind) {
        return Ok((salt, true));
    }
    device.write(0, &fresh.superblock(geometry, kind))?;
    // An old salt that came back would revive values, but only blocks that nobody asks for.
    if kind.0 == Contents::Values || device.can_flush() {
        device.flush(0, HEADER)?;
    }
    Ok((fresh, false))
}
