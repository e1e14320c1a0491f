//! Copying an entry out and checking the copy. A lookup waits for an SSD only so long.

use std::io::{self, ErrorKind};
use std::time::Instant;

use super::layout::{EntryHeader, Header};
use super::table::{Place, Slot};
use super::{Contents, Hash, Store};
use crate::counters::Event;
use crate::geometry::{HEADER, PAGE};

impl Store {
    /// Copies out the block at `place`, and says whether the copy is the key's block, intact.
    pub fn read(&self, key: u128, place: Place, block: &mut [u8]) -> bool {
        if place.len() != block.len() || !self.health.may_read() {
            return false;
        }
        let (hash, unmoved) = (Hash::of(key), |slot: &Slot| slot.place == place);
        // An entry is unindexed before it is overwritten, so a bad one that is still indexed is
        // damaged. Unless it was written to the same place again, which a second try rules out.
        for _ in 0..2 {
            let mut header = [0; HEADER];
            let entry = match self.copy_out(place.offset(), &mut header, block) {
                Ok(()) => self.check(place, &header, block),
                Err(error) if error.kind() == ErrorKind::TimedOut => return false,
                Err(_) => None,
            };
            match entry {
                Some(entry) => return entry.key == key,
                None if self.index.get(hash).is_some_and(|slot| unmoved(&slot)) => {}
                None => return false,
            }
        }
        self.counters.count(Event::Damage);
        // A value stays indexed: the damage may be passing, and a delete must still find it.
        if self.rules.contents == Contents::Blocks && self.index.remove_if(hash, unmoved).is_some()
        {
            self.index.note_freed(place);
        }
        false
    }

    /// Like [`read`](Self::read) for each key's block, with as few requests to an SSD as it can.
    /// It sets the flag of each that it has copied out, and leaves them in the order of the medium.
    pub fn read_many(&self, wanted: &mut [(u128, Place, &mut [u8], &mut bool)]) {
        wanted.sort_unstable_by_key(|(_, place, ..)| place.offset());
        if wanted.len() > 1 && self.health.may_read() {
            let range =
                |place: Place| place.offset()..place.offset() + (HEADER + place.len()) as u64;
            let (ranges, start) =
                (Vec::from_iter(wanted.iter().map(|it| range(it.1))), Instant::now());
            let outcome = self.device.read_together(&ranges, self.health.patience(), |n, bytes| {
                let (key, place, block, hit) = &mut wanted[n];
                let (header, found) = bytes.split_first_chunk().expect("an entry has a header");
                let is_own = self.check(*place, header, found).is_some_and(|it| it.key == *key);
                **hit = is_own && found.len() == block.len();
                if **hit {
                    block.copy_from_slice(found);
                }
            });
            let failure = outcome.err().map(|error| error.kind());
            if failure != Some(ErrorKind::WouldBlock) {
                self.health.note_read_time(start.elapsed(), &self.counters);
            }
            if failure == Some(ErrorKind::TimedOut) {
                return self.counters.count(Event::Timeout);
            }
        }
        // These are still in the write buffer, have moved or are damaged.
        let timeouts = self.counters.own_total(Event::Timeout);
        for (key, place, block, hit) in wanted.iter_mut().filter(|it| !*it.3) {
            **hit = self.counters.own_total(Event::Timeout) == timeouts
                && self.read(*key, *place, block);
        }
    }

    /// The header, if it and the block are a sound copy of an entry at `place`.
    pub(super) fn check(&self, place: Place, header: &Header, block: &[u8]) -> Option<EntryHeader> {
        let entry = EntryHeader::decode(header, self.salt, place.offset())?;
        (!entry.erased && entry.checksum == crc32fast::hash(block)).then_some(entry)
    }

    fn copy_out(&self, offset: u64, header: &mut Header, block: &mut [u8]) -> io::Result<()> {
        let (device, health, counters) = (&self.device, &self.health, &self.counters);
        if self.rules.contents == Contents::Values {
            return self.noting_failure(device.read(offset, header, block));
        }
        if device.read_buffered(offset, header, block) {
            return Ok(());
        }
        let start = self.has_summaries().then(Instant::now);
        let outcome = device.read_within(offset, health.patience(), header, block);
        start.inspect(|start| health.note_read_time(start.elapsed(), counters));
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut) {
            counters.count(Event::Timeout);
            return outcome;
        }
        health.note_read(outcome.is_ok(), counters);
        self.noting_failure(outcome)
    }

    /// Tries a sick medium, on the two pages that belong to no zone, if it is time or `at_once`.
    pub fn check_health(&self, at_once: bool) {
        let (device, health) = (&self.device, &self.health);
        let read = || device.read_within(0, health.patience(), &mut [0; HEADER], &mut []).is_ok();
        let write = || {
            let _turn = self.writer();
            device.write(self.geometry.size - PAGE as u64 / 2, &[0; HEADER]).is_ok()
        };
        health.tick(at_once, &self.counters, read, write);
    }
}
