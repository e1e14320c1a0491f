//! The head of a log record.
//!
//! Its checksum covers the record's place and the log's generation, so a record never verifies
//! anywhere but where it was written: not beyond an old tear, and not inside a user's value.

use smallvec::SmallVec;
use tierstone_blockmgr::wire::Reader;
use tierstone_btree::Commit;

/// In place of a length: there is no payload, and no commit.
const MARKER: u32 = u32::MAX;

/// Added to the commit of a record whose payload is in pieces.
const IN_PIECES: u64 = 1 << 63;

/// Where a record is.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// The log's generation.
    pub generation: u64,
    /// The segment's number.
    pub segment: u64,
    /// The offset in it.
    pub offset: u64,
}

/// A record's head: checksum (4 bytes), length (4), commit (8), synced (8), payload checksum (4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    /// The commit that follows, or that a marker stands in for.
    pub commit: Commit,
    /// Every commit up to this was on disk when the record was written.
    pub synced: Commit,
    /// The payload's length and checksum. A marker has none: it only vouches for `synced`.
    pub payload: Option<(u32, u32)>,
    /// Whether the payload is a row of pieces, each its length (4 bytes) and then a payload of its own.
    pub in_pieces: bool,
}

fn checksum(place: Place, fields: &[u8]) -> [u8; 4] {
    let mut bytes = [0; 48];
    bytes[..8].copy_from_slice(&place.generation.to_le_bytes());
    bytes[8..16].copy_from_slice(&place.segment.to_le_bytes());
    bytes[16..24].copy_from_slice(&place.offset.to_le_bytes());
    bytes[24..].copy_from_slice(fields);
    crc32fast::hash(&bytes).to_le_bytes()
}

impl Head {
    /// Its size.
    pub const LEN: usize = 28;

    /// The bytes to write at `place`.
    pub fn encode(self, place: Place) -> [u8; Self::LEN] {
        let (len, crc) = self.payload.unwrap_or((MARKER, 0));
        let mut bytes = [0; Self::LEN];
        bytes[4..8].copy_from_slice(&len.to_le_bytes());
        let commit = self.commit.0 | if self.in_pieces { IN_PIECES } else { 0 };
        bytes[8..16].copy_from_slice(&commit.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.synced.0.to_le_bytes());
        bytes[24..].copy_from_slice(&crc.to_le_bytes());
        let crc = checksum(place, &bytes[4..]);
        bytes[..4].copy_from_slice(&crc);
        bytes
    }

    /// Gives `None` unless these bytes were written as a head at `place`.
    pub fn decode(bytes: &[u8; Self::LEN], place: Place) -> Option<Self> {
        let mut reader = Reader(&bytes[4..]);
        let (len, commit, synced, crc) =
            (reader.u32()?, reader.u64()?, reader.u64()?, reader.u32()?);
        let (commit, in_pieces) = (commit & !IN_PIECES, commit & IN_PIECES != 0);
        // The cheap test comes first: a search for records tries every offset.
        ((1..1 << 55).contains(&commit)
            && synced < 1 << 55
            && bytes[..4] == checksum(place, &bytes[4..]))
        .then(|| Self {
            commit: Commit(commit),
            synced: Commit(synced),
            payload: (len != MARKER).then_some((len, crc)),
            in_pieces,
        })
    }

    /// What an encrypted payload is bound to. A piece is also bound to its offset in the payload, and
    /// to the payload's length.
    pub(crate) fn context(
        generation: u64,
        commit: Commit,
        piece: Option<[u32; 2]>,
    ) -> SmallVec<[u8; 24]> {
        let whole = (u128::from(generation) << 64 | u128::from(commit.0)).to_le_bytes();
        whole.into_iter().chain(piece.into_iter().flatten().flat_map(u32::to_le_bytes)).collect()
    }
}
