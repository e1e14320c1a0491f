//! The bytes of a snapshot: a series of frames, each checked before anything in it is believed.
//!
//! A frame is its payload's length, that length's CRC-32, the CRC-32 of all payloads up to and
//! including this one, and the payload. So a frame that is lost, repeated or out of order is caught
//! too. A payload is a series of records, each a tag and its fields, and a field is a length and
//! that many bytes. Numbers are 32 bits, little-endian.

use crc32fast::Hasher;
use tierstone::{MAX_KEY_LEN, MAX_VALUE_LEN};

use crate::error::{Error, Result};

/// A frame ends with the record that takes it past this size.
const FULL: usize = 256 << 10;
const LONGEST: usize = FULL + MAX_KEY_LEN + MAX_VALUE_LEN + 9;
const HEADER: usize = 12;

/// What the first record holds.
pub(super) const FORMAT: &[u8] = b"tierstone-raft snapshot 1";

const DAMAGED: Error = Error::BadSnapshot("its bytes are damaged or out of order");

#[derive(Clone, Copy)]
pub(super) enum Record<'a> {
    Format(&'a [u8]),
    /// The name of the table that the rows up to the next such record belong to.
    Table(&'a str),
    Row(&'a [u8], &'a [u8]),
    End,
}

#[derive(Default)]
pub(super) struct Encoder {
    frame: Vec<u8>,
    sum: Hasher,
}

impl Encoder {
    pub fn push(&mut self, record: Record) {
        if self.frame.is_empty() {
            self.frame.resize(HEADER, 0);
        }
        let (tag, fields): (u8, &[&[u8]]) = match record {
            Record::Format(format) => (b'F', &[format]),
            Record::Table(name) => (b'T', &[name.as_bytes()]),
            Record::Row(key, value) => (b'R', &[key, value]),
            Record::End => (b'E', &[]),
        };
        self.frame.push(tag);
        for field in fields {
            self.frame.extend((field.len() as u32).to_le_bytes());
            self.frame.extend_from_slice(field);
        }
    }

    pub fn is_full(&self) -> bool {
        self.frame.len() >= FULL
    }

    /// The records since the last call as a frame, if there are any.
    pub fn take(&mut self) -> Option<Vec<u8>> {
        let mut frame = std::mem::take(&mut self.frame);
        let (header, payload) = frame.split_at_mut_checked(HEADER)?;
        self.sum.update(payload);
        let len = payload.len() as u32;
        let numbers = [len, crc32fast::hash(&len.to_le_bytes()), self.sum.clone().finalize()];
        header.copy_from_slice(numbers.map(u32::to_le_bytes).as_flattened());
        Some(frame)
    }
}

#[derive(Default)]
pub(super) struct Decoder {
    /// The start of a frame.
    pending: Vec<u8>,
    sum: Hasher,
}

impl Decoder {
    /// Takes the stream's next bytes, and gives `take` the records of each frame that they complete.
    pub fn feed(
        &mut self,
        mut bytes: &[u8],
        mut take: impl FnMut(&[Record]) -> Result<()>,
    ) -> Result<()> {
        while self.fill(&mut bytes, HEADER) {
            let (numbers, _) = self.pending[..HEADER].as_chunks();
            let [len, len_sum, sum] = [0, 1, 2].map(|i| u32::from_le_bytes(numbers[i]));
            if crc32fast::hash(&numbers[0]) != len_sum || len as usize > LONGEST {
                return Err(DAMAGED);
            }
            if !self.fill(&mut bytes, HEADER + len as usize) {
                break;
            }
            let frame = std::mem::take(&mut self.pending);
            self.sum.update(&frame[HEADER..]);
            if self.sum.clone().finalize() != sum {
                return Err(DAMAGED);
            }
            take(&parse(&frame[HEADER..]).ok_or(DAMAGED)?)?;
        }
        Ok(())
    }

    pub fn is_between_frames(&self) -> bool {
        self.pending.is_empty()
    }

    /// Moves bytes over until `len` are pending, and returns whether there were enough.
    fn fill(&mut self, bytes: &mut &[u8], len: usize) -> bool {
        let (used, rest) = bytes.split_at(len.saturating_sub(self.pending.len()).min(bytes.len()));
        self.pending.extend_from_slice(used);
        *bytes = rest;
        self.pending.len() >= len
    }
}

fn parse(mut payload: &[u8]) -> Option<Vec<Record<'_>>> {
    let mut records = Vec::new();
    while let Some(tag) = payload.split_off_first() {
        records.push(match tag {
            b'F' => Record::Format(field(&mut payload)?),
            b'T' => Record::Table(str::from_utf8(field(&mut payload)?).ok()?),
            b'R' => Record::Row(field(&mut payload)?, field(&mut payload)?),
            b'E' => Record::End,
            _ => return None,
        });
    }
    Some(records)
}

fn field<'a>(payload: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = u32::from_le_bytes(payload.split_off(..4)?.try_into().ok()?);
    payload.split_off(..len as usize)
}
