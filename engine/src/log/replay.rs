//! Reading the log back.
//!
//! The log ends before the first commit that has no whole record. That is a torn tail, unless
//! anything vouches that this commit had been synced: then it is damage, and an error.

use tierstone_blockmgr::fs::Dir;
use tierstone_blockmgr::{Cipher, SegmentId};
use tierstone_btree::Commit;

use super::batch::Decoded;
use super::live::LiveLog;
use super::payload::PIECE_HEAD;
use super::record::Head;
use super::segment::{HEADER_LEN, file_name, list_from};
use super::window::Window;
use crate::error::{self, Result};

/// The log after one checkpoint.
pub(crate) struct Replay<'a> {
    pub dir: &'a Dir,
    pub cipher: Option<&'a Cipher>,
    pub start: SegmentId,
    /// The checkpoint's commit.
    pub after: Commit,
    /// Its segments, if a writer may be using them.
    pub live: Option<LiveLog>,
}

impl Replay<'_> {
    /// Hands each commit to `apply`, in order. A large one comes in pieces, once it is known to be
    /// whole. It changes no file.
    pub fn run(mut self, mut apply: impl FnMut(Decoded) -> Result<()>) -> Result<()> {
        let survey = self.live.as_ref().map(|live| live.survey);
        let (ids, opened) = match self.live.take() {
            Some(live) => (live.windows.iter().map(|w| w.segment.id).collect(), live.windows),
            None => (list_from(self.dir, self.start)?, Vec::new()),
        };
        let mut opened = opened.into_iter();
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
            let mut window = opened.next().map_or_else(|| Window::open(self.dir, id), Ok)?;
            let (first, mut offset) = (next, HEADER_LEN as u64);
            let path = window.path().to_owned();
            while survey.is_none_or(|survey| next <= survey.last)
                && let Some((head, len)) = window.record(offset, next)?
            {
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

        if let Some(survey) = survey {
            vouched = self.after.max(survey.vouched);
        } else {
            for (i, &id) in ids.iter().enumerate().skip(end.0) {
                let from = if i == end.0 { end.1 } else { HEADER_LEN as u64 };
                Window::open(self.dir, id)?
                    .search(from, |head| vouched = vouched.max(head.synced))?;
            }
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
