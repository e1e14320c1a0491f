//! Turning a batch into a record, at the place that has been claimed for it. No lock is held.
//!
//! A large batch is written in pieces, so that neither this nor its replay holds a second copy of it.

use tierstone_blockmgr::Cipher;
use tierstone_btree::Commit;

use super::batch::{Batch, Buffer};
use super::record::Head;
use super::segment::Segment;
use crate::error::{self, Lift, Result};

/// A piece ends once it has this many bytes.
const PIECE: usize = 256 << 10;

/// Each piece starts with its length.
pub(super) const PIECE_HEAD: usize = size_of::<u32>();

/// A commit's record, but for what depends on its place and number.
pub(crate) struct Record<'a> {
    cipher: Option<&'a Cipher>,
    /// That of the payload, as it is stored.
    len: u32,
    payload: Payload<'a>,
}

enum Payload<'a> {
    /// With room for the head before it.
    Encoded(&'a mut Buffer),
    InPieces(Batch<'a>),
}

impl<'a> Record<'a> {
    /// It may use `bytes`, which are empty, and too large to be moved about with it.
    #[inline]
    pub(super) fn new(
        batch: Batch<'a>,
        cipher: Option<&'a Cipher>,
        bytes: &'a mut Buffer,
    ) -> Result<Self> {
        let (size, sealing) = (batch.size() as usize, cipher.map_or(0, |_| Cipher::OVERHEAD));
        let (len, payload) = if size <= 4 * PIECE || batch.len() == 1 {
            bytes.reserve_exact(Head::LEN + size + sealing);
            bytes.extend_from_slice(&[0; Head::LEN]);
            batch.operations().for_each(|operation| operation.encode(bytes));
            (bytes.len() - Head::LEN + sealing, Payload::Encoded(bytes))
        } else {
            let (mut len, mut piece) = (0, PIECE);
            for operation in batch.operations() {
                if piece >= PIECE {
                    (len, piece) = (len + PIECE_HEAD + sealing, 0);
                }
                (len, piece) = (len + operation.len(), piece + operation.len());
            }
            (len, Payload::InPieces(batch))
        };
        let (size, limit) = ((Head::LEN + len) as u64, u64::from(u32::MAX - 1));
        if size > limit {
            return Err(error::transaction_too_large(size, limit));
        }
        Ok(Self { cipher, len: len as u32, payload })
    }

    /// The bytes that it takes in the log.
    #[inline]
    pub fn size(&self) -> u64 {
        Head::LEN as u64 + u64::from(self.len)
    }

    #[inline]
    pub(super) fn is_in_pieces(&self) -> bool {
        matches!(self.payload, Payload::InPieces(_))
    }

    /// Writes it at `offset`, for `commit`, while all commits up to `synced` are on disk.
    #[inline]
    pub(super) fn write(
        &mut self,
        segment: &Segment,
        offset: u64,
        [commit, synced]: [Commit; 2],
    ) -> Result<()> {
        let (len, generation) = (self.len, segment.id.generation);
        let head = |crc, in_pieces| {
            Head { commit, synced, payload: Some((len, crc)), in_pieces }
                .encode(segment.place(offset))
        };
        let seal = |bytes: &mut Buffer, from: usize, piece| {
            if let Some(cipher) = self.cipher {
                let trailer = cipher
                    .seal_in_place(&mut bytes[from..], &Head::context(generation, commit, piece));
                bytes.extend_from_slice(&trailer);
            }
        };
        let batch = match &mut self.payload {
            Payload::InPieces(batch) => *batch,
            Payload::Encoded(bytes) => {
                seal(bytes, Head::LEN, None);
                let head = head(crc32fast::hash(&bytes[Head::LEN..]), false);
                bytes[..Head::LEN].copy_from_slice(&head);
                return segment.file.write_at(bytes, offset).lift();
            }
        };
        let (mut operations, mut piece) = (batch.operations().peekable(), Buffer::new());
        let (mut done, mut crc) = (0, crc32fast::Hasher::new());
        while operations.peek().is_some() {
            piece.clear();
            piece.extend_from_slice(&[0; PIECE_HEAD]);
            while let Some(operation) = operations.next_if(|_| piece.len() < PIECE_HEAD + PIECE) {
                operation.encode(&mut piece);
            }
            seal(&mut piece, PIECE_HEAD, Some([done, len]));
            let stored = (piece.len() - PIECE_HEAD) as u32;
            piece[..PIECE_HEAD].copy_from_slice(&stored.to_le_bytes());
            assert!(piece.len() <= (len - done) as usize, "a record stays within its claim");
            segment.file.write_at(&piece, offset + Head::LEN as u64 + u64::from(done)).lift()?;
            crc.update(&piece);
            done += piece.len() as u32;
        }
        assert_eq!(done, len, "a record fills its claim");
        segment.file.write_at(&head(crc.finalize(), true), offset).lift()
    }
}
