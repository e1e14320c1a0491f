//! The list of a zone's blocks that an SSD keeps at the zone's end, so that a restart need not read
//! the blocks themselves.
//!
//! ```text
//! zone    unused, 256 B | entries | ... | second sector | first sector
//! sector  header, 32 B | up to 40 records
//! record  hash 7 B | offset in the zone / 32, 2 B | length - 1, 20 bits | warmth, 4 bits
//! ```
//!
//! Each sector is checked by itself, so adding a record rewrites only the last. The list ends with
//! the first sector that is not full, is damaged, or has another version than the first.

use std::io;
use std::ops::Range;

use super::layout::SectorHeader;
use super::table::Place;
use super::{Hash, Store};
use crate::geometry::{HEADER, RECORD, RECORDS_IN_A_SECTOR, SECTOR};

#[derive(Clone, Copy)]
pub(super) struct Record {
    pub hash: Hash,
    pub place: Place,
    /// A hint of how hot the block is, from 0 to 7.
    pub warmth: u8,
}

impl Record {
    fn encode(&self, zone_start: u64) -> [u8; RECORD] {
        let offset = u128::from((self.place.offset() - zone_start) / 32);
        let rest = offset | (self.place.len() as u128 - 1) << 16 | u128::from(self.warmth) << 36;
        *(u128::from(self.hash.0) | rest << 56).to_le_bytes().first_chunk().expect("it is shorter")
    }

    fn decode(bytes: &[u8; RECORD], zone_start: u64) -> Self {
        let bits = bytes.iter().rfold(0, |bits, &byte| bits << 8 | u128::from(byte));
        let field = |from: u32, len: u32| (bits >> from) as u64 & ((1 << len) - 1);
        let place = Place::new(zone_start + 32 * field(56, 16), field(72, 20) as u32 + 1);
        Self { hash: Hash(field(0, 56)), place, warmth: field(92, 4) as u8 }
    }
}

impl Store {
    /// The sectors that list `records` in a zone, from the one that has record `from`, and where
    /// they go.
    pub(super) fn encode_summary(
        &self,
        zone: usize,
        version: u32,
        records: &[Record],
        from: usize,
    ) -> (u64, Vec<u8>) {
        let Range { start, end } = self.geometry.zone(zone);
        let count = records.len().div_ceil(RECORDS_IN_A_SECTOR).max(1);
        let mut bytes = Vec::new();
        for sector in (from / RECORDS_IN_A_SECTOR..count).rev() {
            let own = records.iter().skip(sector * RECORDS_IN_A_SECTOR).take(RECORDS_IN_A_SECTOR);
            let own: Vec<u8> = own.flat_map(|record| record.encode(start)).collect();
            let header = SectorHeader { version, len: own.len(), checksum: crc32fast::hash(&own) };
            bytes.extend(header.encode(self.salt, end - ((sector + 1) * SECTOR) as u64));
            bytes.extend(own);
            bytes.resize(bytes.len().next_multiple_of(SECTOR), 0);
        }
        (end - (count * SECTOR) as u64, bytes)
    }

    /// A zone's records in the order of their entries, or `None` if it has no summary.
    pub(super) fn read_summary(&self, zone: usize) -> io::Result<Option<Vec<Record>>> {
        let (start, body) = (self.geometry.zone(zone).start, self.geometry.body(zone));
        let step = u64::from(self.geometry.zone_size / 256).max(self.device.sector());
        let (mut records, mut version, mut offset) = (Vec::new(), None, body.end);
        let (mut bytes, mut taken) = (Vec::new(), body.start);
        while offset > start {
            if bytes.is_empty() {
                bytes.resize(step.min(offset - start) as usize, 0);
                self.device.read(offset - bytes.len() as u64, &mut [], &mut bytes)?;
            }
            let sector = bytes.split_off(bytes.len() - SECTOR);
            let (header, rest) = sector.split_first_chunk::<HEADER>().expect("it is a sector");
            offset -= SECTOR as u64;
            let sound = SectorHeader::decode(header, self.salt, offset).and_then(|header| {
                let own =
                    rest.get(..header.len).filter(|it| crc32fast::hash(it) == header.checksum);
                own.filter(|_| *version.get_or_insert(header.version) == header.version)
            });
            let Some(own) = sound else { break };
            for record in own.as_chunks().0.iter().map(|bytes| Record::decode(bytes, start)) {
                let range = self.range_of(record.place);
                if range.start >= taken && range.end <= offset && self.accepts(record.place.len()) {
                    taken = range.end;
                    records.push(record);
                }
            }
            if own.len() < rest.len() {
                break;
            }
        }
        Ok(version.map(|_| records))
    }
}
