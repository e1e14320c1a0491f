//! The data file's header, kept twice. Each copy fills one sector, so a crash leaves it wholly
//! old or wholly new, and one that fails its checksum has been damaged.

use crate::address::{Address, SECTOR};
use crate::cipher::Cipher;
use crate::fs::NamedFile;
use crate::settings::Settings;
use crate::wire::Reader;
use crate::{Error, Result, error};

/// The latest version of the format. A header names the earliest that can describe its checkpoint.
pub const FORMAT_VERSION: u32 = 2;

const MAGIC: [u8; 8] = *b"TIERSTON";
const LEN: usize = SECTOR as usize;

/// Apart, so that the copies share no page of the OS or sector of the device.
pub(crate) const SLOTS: [u64; 2] = [0, 4096];
pub(crate) const DATA_START: u64 = 8192;

/// Names one file of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentId {
    /// Random and never zero. Records of another generation do not verify.
    pub generation: u64,
    /// Its place in the generation.
    pub number: u64,
}

/// What a checkpoint holds for the layers above.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// The tree's root page.
    pub root: Address,
    /// The last commit in the tree.
    pub commit: u64,
    /// The first segment to replay, which exists durably. `None` after a clean close, and without
    /// a log.
    pub log: Option<SegmentId>,
    /// About how many bytes the tree's spills take. It is zero only if there is none.
    pub spilled: u64,
    /// The list of what damage has cost, if there is any.
    pub losses: Address,
    /// Whether a bulk append may be unfinished. Format 1 would undo that by emptying its table.
    pub is_appending: bool,
}

impl Manifest {
    fn format_version(&self) -> u32 {
        if self.spilled == 0 && self.losses.is_none() && !self.is_appending {
            1
        } else {
            FORMAT_VERSION
        }
    }
}

/// One checkpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub(crate) sequence: u64,
    pub(crate) next_serial: u64,
    /// The tree's last block ends here.
    pub(crate) end: u64,
    /// The free extents before `end`. They may include this block's own.
    pub(crate) free_list: Address,
    /// Nothing, sealed with the database's key.
    pub(crate) key_check: Option<[u8; Cipher::OVERHEAD]>,
    pub(crate) manifest: Manifest,
    pub(crate) settings: Settings,
}

/// What one copy of the header turned out to be.
#[derive(Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "there are two, and nearly always valid")]
pub enum Slot {
    /// A header that this version reads.
    Valid(Header),
    /// A later format.
    Newer {
        /// Its version.
        version: u32,
        /// Whether its checksum holds, so that the version is not a flipped bit.
        intact: bool,
    },
    /// Our magic number, but not a header.
    Damaged,
    /// Not our magic number.
    Foreign,
}

impl Slot {
    /// Classifies one sector.
    pub fn decode(sector: &[u8; LEN]) -> Self {
        let (body, crc) = sector.split_at(LEN - 4);
        let intact = crc32fast::hash(body).to_le_bytes() == crc;
        let mut reader = Reader(body);
        if reader.array() != Some(MAGIC) {
            return Self::Foreign;
        }
        match reader.u32() {
            Some(version) if version > FORMAT_VERSION => Self::Newer { version, intact },
            Some(version) if intact => Header::decode(reader)
                .filter(|header| header.manifest.format_version() == version)
                .map_or(Self::Damaged, Self::Valid),
            _ => Self::Damaged,
        }
    }

    pub(crate) fn read(file: &NamedFile, offset: u64) -> Result<Self> {
        let mut sector = [0; LEN];
        let len = file.size()?.saturating_sub(offset).min(SECTOR) as usize;
        match len {
            0 if offset == 0 => return Err(error::corrupt(file.path(), 0, "the file is empty")),
            0 => {}
            _ => file.read_at(&mut sector[..len], offset)?,
        }
        Ok(Self::decode(&sector))
    }
}

impl Header {
    /// The sector to write.
    pub fn encode(&self) -> [u8; LEN] {
        let log = self.manifest.log.unwrap_or(SegmentId { generation: 0, number: 0 });
        let body = [
            &MAGIC[..],
            &self.manifest.format_version().to_le_bytes(),
            &u32::from(self.key_check.is_some()).to_le_bytes(),
            &self.sequence.to_le_bytes(),
            &self.next_serial.to_le_bytes(),
            &self.end.to_le_bytes(),
            &self.manifest.commit.to_le_bytes(),
            &log.generation.to_le_bytes(),
            &log.number.to_le_bytes(),
            &self.manifest.root.0,
            &self.free_list.0,
            &self.key_check.unwrap_or([0; Cipher::OVERHEAD]),
            &self.manifest.spilled.to_le_bytes(),
            &self.manifest.losses.0,
            &[self.manifest.is_appending.into()],
            &self.settings.encode(),
        ]
        .concat();
        let mut sector = [0; LEN];
        sector[..body.len()].copy_from_slice(&body);
        let crc = crc32fast::hash(&sector[..LEN - 4]);
        sector[LEN - 4..].copy_from_slice(&crc.to_le_bytes());
        sector
    }

    fn decode(mut reader: Reader) -> Option<Self> {
        let encrypted = reader.u32().filter(|&flags| flags <= 1)? == 1;
        // No real counter gets near this, and below it none can overflow.
        let mut counter = || reader.u64().filter(|&n| n < 1 << 55);
        let (sequence, next_serial, end, commit) = (counter()?, counter()?, counter()?, counter()?);
        let generation = reader.u64()?;
        let number = reader.u64().filter(|&n| n < 1 << 55)?;
        let log = (generation != 0).then_some(SegmentId { generation, number });
        let (root, free_list) = (Address(reader.array()?), Address(reader.array()?));
        let key_check = encrypted.then_some(reader.array()?);
        let spilled = reader.u64().filter(|&n| n < 1 << 55)?;
        let (losses, is_appending) =
            (Address(reader.array()?), reader.u8().filter(|&flag| flag <= 1)? == 1);
        let manifest = Manifest { root, commit, log, spilled, losses, is_appending };
        (end >= DATA_START && end.is_multiple_of(SECTOR)).then_some(Self {
            sequence,
            next_serial,
            end,
            free_list,
            key_check,
            manifest,
            settings: Settings::decode(&mut reader)?,
        })
    }

    /// The newest checkpoint. One damaged copy is no loss: nothing depends on a checkpoint until
    /// both copies have it.
    pub(crate) fn read(file: &NamedFile) -> Result<Self> {
        let path = file.path().to_owned();
        let newer = |found| Error::NewerFormat { path: path.clone(), found };
        match SLOTS.map(|offset| Slot::read(file, offset)) {
            // A bad sector shows as a read error more often than as wrong bytes.
            [Err(_), Ok(Slot::Valid(header))] | [Ok(Slot::Valid(header)), Err(_)] => Ok(header),
            [Err(e), _] | [_, Err(e)] => Err(e),
            [Ok(a), Ok(b)] => match (a, b) {
                (Slot::Newer { version, intact: true }, _)
                | (_, Slot::Newer { version, intact: true }) => Err(newer(version)),
                (Slot::Valid(a), Slot::Valid(b)) => {
                    Ok(if a.sequence >= b.sequence { a } else { b })
                }
                (Slot::Valid(header), _) | (_, Slot::Valid(header)) => Ok(header),
                (Slot::Newer { version, .. }, _) | (_, Slot::Newer { version, .. }) => {
                    Err(newer(version))
                }
                (Slot::Foreign, Slot::Foreign) => Err(Error::Foreign { path }),
                _ => Err(error::corrupt(&path, 0, "neither copy of the header is whole")),
            },
        }
    }

    /// Writes and syncs one copy, then the other.
    pub(crate) fn write(&self, file: &NamedFile) -> Result<()> {
        let sector = self.encode();
        for offset in SLOTS {
            file.write_at(&sector, offset)?;
            file.sync()?;
        }
        Ok(())
    }

    pub(crate) fn layout(&self) -> Layout {
        Layout { end: self.end, free_list: self.free_list }
    }
}

/// The fields of a header that say which bytes its checkpoint uses.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub end: u64,
    pub free_list: Address,
}

impl Layout {
    /// The least size of a file that holds the checkpoint.
    pub fn file_end(self) -> u64 {
        self.end.max(self.free_list.extent().end)
    }
}
