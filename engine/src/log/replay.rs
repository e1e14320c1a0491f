//! Reading the log back.
//!
//! The log ends before the first commit that has no whole record. That is a torn tail, unless
//! anything vouches that this commit had been synced: then it is damage, and an error.

use std::path::Path;

use tierstone_blockmgr::fs::Dir;
use tierstone_blockmgr::{Cipher, SegmentId};
use tierstone_btree::Commit;

use super::batch::Decoded;
use super::payload::PIECE_HEAD;
use super::record::{Head, Place};
use super::segment::{HEADER_LEN, Segment, file_name, parse_name};
use crate::error::{self, Lift, Result};

const WINDOW: u64 = 256 << 10;

/// Reads one segment through a buffer.
struct Window {
    segment: Segment,
    file_size: u64,
    start: u64,
    bytes: Vec<u8>,
}

impl Window {
    fn open(dir: &Dir, id: SegmentId) -> Result<Self> {
        let segment = Segment::open(dir, id)?;
        Ok(Self { file_size: segment.file.size().lift()?, segment, start: 0, bytes: Vec::new() })
    }

    fn path(&self) -> &Path {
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

    fn head(&mut self, offset: u64) -> Result<Option<Head>> {
        let place = self.segment.place(offset);
        let bytes = self.read(offset, Head::LEN as u64)?.and_then(<[u8]>::first_chunk);
        Ok(bytes.and_then(|bytes| Head::decode(bytes, place)))
    }

    /// The head of the whole record of `commit` at `offset`, and its payload's length.
    fn record(&mut self, offset: u64, commit: Commit) -> Result<Option<(Head, u32)>> {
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
    fn read_before(&mut self, end: u64, offset: u64, len: u64) -> Result<Option<&[u8]>> {
        let bytes = if offset + len <= end { self.read(offset, len)? } else { None };
        Ok(bytes.map(|bytes| &bytes[..len as usize]))
    }

    /// The most that any head from `offset` on vouches for.
    fn search(&mut self, mut offset: u64) -> Result<Commit> {
        let mut vouched = Commit::ZERO;
        let place = self.segment.place(0);
        while let Some(bytes) = self.read(offset, Head::LEN as u64)? {
            // Most of what is searched is the preallocated end.
            if bytes.iter().fold(0, |any, byte| any | byte) != 0 {
                for (candidate, offset) in bytes.array_windows().zip(offset..) {
                    let head = Head::decode(candidate, Place { offset, ..place });
                    vouched = vouched.max(head.map_or(Commit::ZERO, |head| head.synced));
                }
            }
            offset += (bytes.len() + 1 - Head::LEN) as u64;
        }
        Ok(vouched)
    }
}

/// The log after one checkpoint.
pub(crate) struct Replay<'a> {
    pub dir: &'a Dir,
    pub cipher: Option<&'a Cipher>,
    pub start: SegmentId,
    /// The checkpoint's commit.
    pub after: Commit,
}

impl Replay<'_> {
    /// Hands each commit to `apply`, in order. A large one comes in pieces, once it is known to be
    /// whole. It changes no file.
    pub fn run(&self, mut apply: impl FnMut(Decoded) -> Result<()>) -> Result<()> {
        let mut ids: Vec<_> =
            self.dir.list().lift()?.iter().filter_map(|name| parse_name(name)).collect();
        ids.retain(|id| id.generation == self.start.generation && id.number >= self.start.number);
        ids.sort_by_key(|id| id.number);
        if ids.first() != Some(&self.start) {
            let path = self.dir.path().join(file_name(self.start));
            return Err(error::corrupt(&path, 0, "this log segment is missing"));
        }

        let (mut next, mut vouched) = (self.after.next(), self.after);
        // The segment and offset where the records end.
        let mut end = (0, HEADER_LEN as u64);
        // Segments that are not whole, and the commit whose sync would have made them so.
        let mut incomplete = Vec::new();
        for (i, &id) in ids.iter().enumerate() {
            let mut window = Window::open(self.dir, id)?;
            let (first, mut offset) = (next, HEADER_LEN as u64);
            let path = window.path().to_owned();
            while let Some((head, len)) = window.record(offset, next)? {
                if !self.apply_record(
                    &mut window,
                    offset + Head::LEN as u64,
                    (head, len),
                    &mut apply,
                )? {
                    return Err(error::corrupt(&path, offset, "a log record is malformed"));
                }
                offset += Head::LEN as u64 + u64::from(len);
                (next, vouched, end) = (next.next(), vouched.max(head.synced), (i, offset));
            }
            if (window.segment.size == 0 || window.file_size < window.segment.size)
                && (i == 0 || next > first)
            {
                incomplete.push((path, window.file_size, if i == 0 { self.after } else { first }));
            }
        }

        for (i, &id) in ids.iter().enumerate().skip(end.0) {
            let from = if i == end.0 { end.1 } else { HEADER_LEN as u64 };
            vouched = vouched.max(Window::open(self.dir, id)?.search(from)?);
        }
        if let Some((path, size, _)) = incomplete.iter().find(|(_, _, commit)| *commit <= vouched) {
            return Err(error::corrupt(
                path,
                *size,
                "this log segment is truncated, or has lost its header",
            ));
        }
        if vouched >= next {
            let path = self.dir.path().join(file_name(ids[end.0]));
            let detail = format!(
                "commit {} had been synced, but is damaged here or in a missing segment after this",
                next.0
            );
            return Err(error::corrupt(&path, end.1, detail));
        }
        Ok(())
    }

    /// Hands the payload at `start` to `apply`. Returns whether a commit could have written it.
    fn apply_record(
        &self,
        window: &mut Window,
        start: u64,
        (head, len): (Head, u32),
        apply: &mut impl FnMut(Decoded) -> Result<()>,
    ) -> Result<bool> {
        let (mut at, end) = (start, start + u64::from(len));
        loop {
            let (mut stored, piece) = (len, head.in_pieces.then_some([(at - start) as u32, len]));
            if head.in_pieces {
                let length =
                    window.read_before(end, at, PIECE_HEAD as u64)?.and_then(<[u8]>::first_chunk);
                let Some(length) = length else { return Ok(false) };
                (stored, at) = (u32::from_le_bytes(*length), at + PIECE_HEAD as u64);
            }
            let Some(mut payload) = window.read_before(end, at, stored.into())? else {
                return Ok(false);
            };
            let mut plain;
            if let Some(cipher) = self.cipher {
                plain = payload.to_vec();
                if cipher
                    .open(&mut plain, &Head::context(self.start.generation, head.commit, piece))
                    .is_none()
                {
                    return Ok(false);
                }
                payload = &plain;
            }
            let Some(decoded) = Decoded::new(payload) else { return Ok(false) };
            apply(decoded)?;
            at += u64::from(stored);
            if at == end {
                return Ok(true);
            }
        }
    }
}
