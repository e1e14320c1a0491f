//! One preallocated file of the log.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tierstone_blockmgr::fs::{Access, Dir, NamedFile, Permissions};
use tierstone_blockmgr::wire::Reader;
use tierstone_blockmgr::{FORMAT_VERSION, SegmentId};

use super::record::Place;
use crate::error::{self, Lift, Result};

const MAGIC: [u8; 8] = *b"TIERSLOG";

/// Magic (8 bytes), version (4), generation (8), number (8), size (8), checksum (4).
pub(super) const HEADER_LEN: usize = 40;

pub(super) struct Segment {
    pub file: NamedFile,
    pub id: SegmentId,
    pub size: u64,
    /// Whether it may hold records in pieces, which a reader of format 1 would take for a torn tail.
    pub takes_pieces: bool,
    truncated: AtomicBool,
}

pub(super) fn file_name(id: SegmentId) -> String {
    format!("{:016x}-{:08}.log", id.generation, id.number)
}

/// The segment that a file name stands for, if it is exactly one of ours.
pub(crate) fn parse_name(name: &str) -> Option<SegmentId> {
    let (generation, number) = name.strip_suffix(".log")?.split_once('-')?;
    let id = SegmentId {
        generation: u64::from_str_radix(generation, 16).ok()?,
        number: number.parse().ok()?,
    };
    (file_name(id) == name).then_some(id)
}

/// The segments of the generation of `start`, from that one on, in order.
pub(super) fn list_from(dir: &Dir, start: SegmentId) -> Result<Vec<SegmentId>> {
    let mut ids = Vec::from_iter(dir.list().lift()?.iter().filter_map(|name| parse_name(name)));
    ids.retain(|id| id.generation == start.generation && id.number >= start.number);
    ids.sort_by_key(|id| id.number);
    Ok(ids)
}

fn header(id: SegmentId, size: u64, takes_pieces: bool) -> Vec<u8> {
    let fields = [id.generation, id.number, size].map(u64::to_le_bytes);
    let version = 1 + u32::from(takes_pieces);
    let mut bytes = [&MAGIC[..], &version.to_le_bytes(), fields.as_flattened()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

impl Segment {
    /// Creates it, without syncing. After a failure no file is left, as far as that is possible.
    pub fn create(
        dir: &Dir,
        id: SegmentId,
        size: u64,
        takes_pieces: bool,
        permissions: Permissions,
    ) -> Result<Self> {
        let name = file_name(id);
        let mut file = dir.open(&name, Access::Create(Some(permissions)), false).lift()?;
        // The header goes through a system call, so that a kill cannot leave half of it.
        if let Err(error) =
            file.allocate(0, size).and_then(|()| file.write_at(&header(id, size, takes_pieces), 0))
        {
            let _ = dir.remove(&name);
            return Err(error::lift(error));
        }
        file.map();
        Ok(Self { file, id, size, takes_pieces, truncated: false.into() })
    }

    /// Opens it for replay. Its `size` is the one it was given, or zero if its header never
    /// reached the disk; the file may be shorter.
    pub fn open(dir: &Dir, id: SegmentId) -> Result<Self> {
        let file = dir.open(&file_name(id), Access::Read, false).lift()?;
        let mut bytes = [0; HEADER_LEN];
        let len = file.size().lift()?.min(HEADER_LEN as u64) as usize;
        file.read_at(&mut bytes[..len], 0).lift()?;
        let mut reader = Reader(&bytes);
        let (magic, version) = (reader.array(), reader.u32());
        let size = reader.bytes(16).and_then(|_| reader.u64()).unwrap_or(0);
        let (path, takes_pieces) = (file.path().to_owned(), version == Some(2));
        match version {
            _ if bytes == [0; HEADER_LEN] || bytes[..] == header(id, size, takes_pieces) => {
                Ok(Self { file, id, size, takes_pieces, truncated: false.into() })
            }
            _ if magic != Some(MAGIC) => Err(error::foreign(&path)),
            Some(found) if found > FORMAT_VERSION => Err(error::newer_format(&path, found)),
            _ => Err(error::corrupt(&path, 0, "a log segment's header is not whole")),
        }
    }

    /// Notes whether another program has cut the file short, as one that rotates logs does.
    pub fn check_size(&self) {
        if self.file.size().is_ok_and(|size| size < self.size) {
            self.truncated.store(true, Relaxed);
        }
    }

    /// Whether [`Segment::check_size`] has found that. A store to its mapping would raise SIGBUS.
    pub fn is_known_truncated(&self) -> bool {
        self.truncated.load(Relaxed)
    }

    pub fn place(&self, offset: u64) -> Place {
        Place { generation: self.id.generation, segment: self.id.number, offset }
    }
}
