//! Entries in zones: what the block cache and the look-aside cache are both built on.
//!
//! The zones are divided into parts, and one thread at a time changes a part, holding its [`Writer`].
//! Readers never wait for it: they copy an entry out and check the copy, and a mismatch is a miss.

mod clean;
pub(crate) mod heat;
mod index;
mod layout;
mod pace;
mod restore;
mod room;
mod space;
mod table;
mod writer;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};

use self::heat::{Heat, Ranking, Tick};
pub(crate) use self::index::Hash;
use self::index::Index;
pub(crate) use self::layout::Contents;
use self::layout::{EntryHeader, Salt};
pub(crate) use self::pace::Pace;
use self::table::{Place, Slot};
use self::writer::Zones;
pub(crate) use self::writer::{Entry, Writer};
use crate::counters::{Counters, Event, thread_number};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::geometry::{Geometry, HEADER, PAGE};
use crate::medium::Medium;
use crate::os::locks::Mutex;
use crate::settings::{Location, Settings};

/// How a store behaves.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub contents: Contents,
    pub ranking: Ranking,
    /// Whether an insert may evict to make room.
    pub evicts: bool,
}

pub(crate) struct Store {
    pub device: Device,
    pub geometry: Geometry,
    pub index: Index,
    pub counters: Counters,
    pub salt: Salt,
    rules: Rules,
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
        let (salt, warm) = read_or_write_superblock(&device, &geometry, rules.contents, fresh)
            .map_err(Error::io("prepare", &settings.location.path()))?;
        // Only memory gains from several writers. A simulation has one, to fill to the last block.
        let zones = geometry.zones();
        let parts = match (device.medium, rules.contents, &settings.location) {
            (_, _, Location::Simulated(_)) => 1,
            (Medium::Memory, Contents::Blocks, _) => (zones / 16).clamp(1, 64),
            _ => 1,
        };
        let part = |n| Zones::new(geometry, zones * n / parts..zones * (n + 1) / parts, warm);
        Ok(Self {
            device,
            geometry,
            index: Index::new(geometry),
            counters: Counters::default(),
            salt,
            rules,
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

    /// Counts a use of the key's block. Returns where it is, and its heat before this use.
    pub fn find(&self, key: u128) -> Option<(Place, Heat)> {
        let now = self.now();
        let slot = self.index.reheat(Hash::of(key), |heat| Heat {
            hits: heat.hits.saturating_add(1),
            ..heat.used(self.rules.ranking, now)
        })?;
        if slot.heat.newcomer {
            self.counters.count(Event::Vindication);
        }
        (slot.place != Place::NOWHERE).then_some((slot.place, slot.heat))
    }

    /// Warms the key's block as a use would, without counting a hit.
    pub fn refresh(&self, key: u128) {
        self.index.reheat(Hash::of(key), |heat| heat.used(self.rules.ranking, self.now()));
    }

    /// Copies out the block at `place`, and says whether the copy is the key's block, intact.
    pub fn read(&self, key: u128, place: Place, block: &mut [u8]) -> bool {
        if place.len() != block.len() {
            return false;
        }
        let (hash, unmoved) = (Hash::of(key), |slot: &Slot| slot.place == place);
        // An entry is unindexed before it is overwritten, so a bad one that is still indexed is
        // damaged. Unless it was written to the same place again, which a second try rules out.
        for _ in 0..2 {
            match self.copy_out(place, block) {
                Some(found) => return found == key,
                None if self.index.get(hash).is_some_and(|slot| unmoved(&slot)) => {}
                None => return false,
            }
        }
        self.counters.count(Event::Damage);
        // A value stays indexed: the damage may be passing, and a delete must still find it.
        if self.rules.contents == Contents::Blocks {
            self.index.remove_if(hash, unmoved);
        }
        false
    }

    /// Returns the key of the entry at `place`, if the copy of it is sound.
    fn copy_out(&self, place: Place, block: &mut [u8]) -> Option<u128> {
        let mut header = [0; HEADER];
        self.noting_failure(self.device.read(place.offset(), &mut header, block)).ok()?;
        let entry = EntryHeader::decode(&header, self.salt, place.offset())?;
        (entry.checksum == crc32fast::hash(block)).then_some(entry.key)
    }

    /// Drops a block from the index alone, and returns where it was.
    pub fn forget(&self, key: u128) -> Option<Place> {
        let slot = self.index.remove_if(Hash::of(key), |_| true)?;
        self.counters.count(Event::Invalidation);
        Some(slot.place)
    }

    pub fn accepts(&self, len: usize) -> bool {
        (1..=self.geometry.max_block()).contains(&len)
    }

    /// Whether a new block is likely to cost no old one its place.
    pub fn has_room(&self) -> bool {
        !self.filled.load(Relaxed) || self.index.fullness() < 0.75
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
}

/// Returns the tier's salt, and whether it is an old one.
fn read_or_write_superblock(
    device: &Device,
    geometry: &Geometry,
    contents: Contents,
    fresh: Salt,
) -> io::Result<(Salt, bool)> {
    let mut found = [0; HEADER];
    device.focus(0..PAGE as u64)?;
    device.read(0, &mut found, &mut [])?;
    if let Some(salt) = Salt::of(&found, geometry, contents) {
        return Ok((salt, true));
    }
    device.write(0, &fresh.superblock(geometry, contents))?;
    device.flush(0, HEADER)?;
    Ok((fresh, false))
}
