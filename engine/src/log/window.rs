//! Finding the heads and the whole records in one segment.

use std::path::Path;

use tierstone_blockmgr::SegmentId;
use tierstone_blockmgr::fs::Dir;
use tierstone_btree::Commit;

use super::record::{Head, Place};
use super::segment::Segment;
use crate::error::{Lift, Result};

const WINDOW: u64 = 256 << 10;

/// Reads one segment through a buffer.
pub(super) struct Window {
    pub segment: Segment,
    pub file_size: u64,
    start: u64,
    bytes: Vec<u8>,
}

impl Window {
    pub fn open(dir: &Dir, id: SegmentId) -> Result<Self> {
        let segment = Segment::open(dir, id)?;
        Ok(Self { file_size: segment.file.size().lift()?, segment, start: 0, bytes: Vec::new() })
    }

    pub fn path(&self) -> &Path {
        self.segment.file.path()
    }

    /// At least `len` bytes from `offset` on, or `None` if the file ends too soon.
    fn read(&mut self, offset: u64, len: u64) -> Result<Option<&[u8]>> {
        if offset + len > self.file_size {
            return Ok(None);
        }
        if offset < self.start || offset + len > self.start + self.bytes.len() as u64 {
            self.bytes = vec![0; len.max(WINDOW).min(self.file_size - offset) as usize];
            self.start = offset;
            self.segment.file.read_at(&mut self.bytes, offset).lift()?;
        }
        Ok(Some(&self.bytes[(offset - self.start) as usize..]))
    }

    pub fn head(&mut self, offset: u64) -> Result<Option<Head>> {
        let place = self.segment.place(offset);
        let bytes = self.read(offset, Head::LEN as u64)?.and_then(<[u8]>::first_chunk);
        Ok(bytes.and_then(|bytes| Head::decode(bytes, place)))
    }

    /// The head of the whole record of `commit` at `offset`, and its payload's length.
    pub fn record(&mut self, offset: u64, commit: Commit) -> Result<Option<(Head, u32)>> {
        let head = self.head(offset)?.filter(|head| head.commit == commit);
        let Some(head @ Head { payload: Some((len, crc)), .. }) = head else { return Ok(None) };
        let (start, step) =
            (offset + Head::LEN as u64, if head.in_pieces { WINDOW as u32 } else { len.max(1) });
        let mut hasher = crc32fast::Hasher::new();
        for done in (0..len).step_by(step as usize) {
            let part = step.min(len - done);
            let Some(bytes) = self.read(start + u64::from(done), part.into())? else {
                return Ok(None);
            };
            hasher.update(&bytes[..part as usize]);
        }
        Ok((hasher.finalize() == crc).then_some((head, len)))
    }

    /// Exactly `len` bytes from `offset` on, unless that goes past `end`.
    pub fn read_before(&mut self, end: u64, offset: u64, len: u64) -> Result<Option<&[u8]>> {
        let bytes = if offset + len <= end { self.read(offset, len)? } else { None };
        Ok(bytes.map(|bytes| &bytes[..len as usize]))
    }

    /// Hands on every head from `offset` on, wherever it starts.
    pub fn search(&mut self, mut offset: u64, mut found: impl FnMut(Head)) -> Result<()> {
        let place = self.segment.place(0);
        while let Some(bytes) = self.read(offset, Head::LEN as u64)? {
            // Most of what is searched is the preallocated end.
            if bytes.iter().fold(0, |any, byte| any | byte) != 0 {
                for (candidate, offset) in bytes.array_windows().zip(offset..) {
                    if let Some(head) = Head::decode(candidate, Place { offset, ..place }) {
                        found(head);
                    }
                }
            }
            offset += (bytes.len() + 1 - Head::LEN) as u64;
        }
        Ok(())
    }
}
