//! Opening a data file, and freeing its blocks. A block is never changed in place.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crate::address::{Address, BlockId, SECTOR};
use crate::attached::Kept;
use crate::checkpoint::Durable;
use crate::cipher::{Cipher, EncryptionKey};
use crate::codec::Codec;
use crate::fs::{Access, Dir, NamedFile, Permissions};
use crate::header::{DATA_START, Header, Manifest};
use crate::latency::Latency;
use crate::settings::Settings;
use crate::space::{Pin, Space, SpaceStats};
use crate::striped::{Counter, Striped};
use crate::sync::{Mutex, RwLock};
use crate::tier::{AttachedTier, Gauge, Tier};
use crate::{Error, Result, error};

const KEY_CHECK_CONTEXT: &[u8] = b"header";

/// How to open a data file.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// For new blocks. One that is not chosen is what the header records, or else the default.
    pub settings: Settings,
    /// Whether to bypass the page cache.
    pub direct_io: bool,
    /// Whether to leave the file as it is.
    pub read_only: bool,
    /// The key that the file was, or will be, created with.
    pub key: Option<EncryptionKey>,
    /// For a new file, in place of the process's defaults.
    pub permissions: Option<Permissions>,
}

/// Traffic to the data file. Tier hits are not in it.
#[derive(Debug, Default)]
pub struct IoStats {
    /// Blocks read.
    pub blocks_read: Counter,
    /// Their stored bytes.
    pub bytes_read: Counter,
    /// Blocks written.
    pub blocks_written: AtomicU64,
    /// Their stored bytes, in whole sectors.
    pub bytes_written: AtomicU64,
}

/// What [`BlockManager::close`] lets go of.
pub(crate) struct Devices {
    pub file: NamedFile,
    pub tier: Option<AttachedTier>,
}

/// One data file.
pub struct BlockManager {
    pub(crate) path: PathBuf,
    /// Each stripe has the same ones, so that readers share no lock.
    devices: Striped<RwLock<Option<Arc<Devices>>>>,
    pub(crate) codec: Codec,
    cipher: Option<Arc<Cipher>>,
    settings: Settings,
    read_only: bool,
    /// Whether a writer may be using the file too.
    pub(crate) is_attached: bool,
    direct_io: bool,
    device_sector: u64,
    /// The bytes that readers have read ahead, and still hold.
    pub(crate) read_ahead: Arc<AtomicUsize>,
    pub(crate) latency: Latency,
    run: u32,
    pub(crate) next_serial: AtomicU64,
    pub(crate) space: Arc<Space>,
    /// Held while the file's size changes.
    pub(crate) resizing: Mutex<()>,
    /// The file's size, for checking addresses without a lock.
    pub(crate) size: AtomicU64,
    /// Under direct I/O, no block in use or being written ends past this. It moves under `resizing`.
    pub(crate) untouched: AtomicU64,
    pub(crate) durable: Mutex<Durable>,
    pub(crate) kept: Mutex<Vec<Kept>>,
    /// The failed sync, after which nothing more is written.
    halted: OnceLock<Error>,
    io: IoStats,
}

fn cipher_for(dir: &Dir, config: &Config) -> Result<Option<Arc<Cipher>>> {
    config.key.clone().map(|key| Ok(Arc::new(Cipher::new(key, dir.random()?)))).transpose()
}

impl BlockManager {
    /// Writes and syncs an empty data file, and keeps it open and locked. Making its name durable
    /// is the caller's job.
    pub fn create(dir: &Dir, name: &str, config: &Config) -> Result<Self> {
        let key_check = cipher_for(dir, config)?.map(|cipher| {
            let mut sealed = Vec::new();
            cipher.seal(&mut sealed, 0, KEY_CHECK_CONTEXT);
            sealed.try_into().expect("nothing, sealed, is the overhead")
        });
        let header = Header {
            sequence: 0,
            next_serial: 1,
            end: DATA_START,
            free_list: Address::NONE,
            key_check,
            manifest: Manifest::default(),
            settings: config.settings,
        };
        let file = dir.open_locked(name, Access::Create(config.permissions), config.direct_io)?;
        file.allocate(0, DATA_START)
            .and_then(|()| header.write(&file))
            .inspect_err(|_| drop(dir.remove(name)))?;
        Self::with_file(dir, file, config)
    }

    /// Opens and locks a data file at its newest checkpoint, without changing it.
    /// Call [`BlockManager::take_over`] before the first write.
    pub fn open(dir: &Dir, name: &str, config: &Config) -> Result<Self> {
        let access = if config.read_only { Access::Read } else { Access::Write };
        Self::with_file(dir, dir.open_locked(name, access, config.direct_io)?, config)
    }

    pub(crate) fn with_file(dir: &Dir, file: NamedFile, config: &Config) -> Result<Self> {
        let path = file.path().to_owned();
        let header = Header::read(&file)?;
        let cipher = cipher_for(dir, config)?;
        match (&cipher, header.key_check) {
            (None, Some(_)) => return Err(Error::KeyRequired { path }),
            (Some(_), None) => return Err(Error::NotEncrypted { path }),
            (Some(cipher), Some(check))
                if cipher.open(&mut check.to_vec(), KEY_CHECK_CONTEXT).is_none() =>
            {
                return Err(Error::WrongKey { path });
            }
            _ => {}
        }
        let size = file.size()? / SECTOR * SECTOR;
        let settings = config.settings.or(header.settings);
        let devices = Arc::new(Devices { file, tier: None });
        Ok(Self {
            path,
            device_sector: devices.file.sector_size().max(SECTOR),
            devices: Striped::new(|| RwLock::new(Some(devices.clone()))),
            codec: Codec::new(settings.compression.unwrap_or_default()),
            cipher,
            settings,
            read_only: config.read_only,
            is_attached: false,
            direct_io: config.direct_io,
            read_ahead: Arc::default(),
            latency: Latency::default(),
            run: u32::from_le_bytes(dir.random()?),
            next_serial: AtomicU64::new(header.next_serial),
            space: Arc::default(),
            resizing: Mutex::new(()),
            size: AtomicU64::new(size),
            untouched: AtomicU64::new(u64::MAX),
            durable: Mutex::new(Durable::new(header)),
            kept: Mutex::default(),
            halted: OnceLock::new(),
            io: IoStats::default(),
        })
    }

    /// Puts a tier beside the file, before any other thread uses it. `data_size` is set whenever the
    /// file grows or is trimmed, and once its free space is loaded.
    pub fn attach_tier(&self, tier: Arc<dyn Tier>, data_size: Gauge) {
        if let Some(mut devices) = self.take_devices() {
            devices.tier = Some(AttachedTier::new(tier, data_size));
            let devices = Arc::new(devices);
            self.devices.iter().for_each(|stripe| *stripe.write() = Some(devices.clone()));
        }
    }

    /// Waits for the I/O under way, and lets go of the file and the tier.
    pub fn close(&self) {
        drop(self.take_devices());
    }

    fn take_devices(&self) -> Option<Devices> {
        let taken = self.devices.iter().filter_map(|stripe| stripe.write().take());
        taken.last().and_then(Arc::into_inner)
    }

    pub(crate) fn with_devices<R>(&self, f: impl FnOnce(&Devices) -> Result<R>) -> Result<R> {
        f(self.devices.own().read().as_ref().ok_or(Error::Closed)?)
    }

    /// Runs something that changes the file, unless a sync has failed.
    pub(crate) fn changing<R>(&self, f: impl FnOnce(&Devices) -> Result<R>) -> Result<R> {
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        if let Some(error) = self.halted.get() {
            return Err(error.clone());
        }
        self.with_devices(f).inspect_err(|error| {
            if let Error::Halted { .. } = error {
                let _ = self.halted.set(error.clone());
            }
        })
    }

    /// The error for a block that is not what it should be.
    pub fn damage(&self, address: Address, detail: &str) -> Error {
        self.damage_at(address.offset(), detail)
    }

    /// The same, for a block that was at `offset`.
    pub fn damage_at(&self, offset: u64, detail: &str) -> Error {
        error::corrupt(&self.path, offset, detail)
    }

    pub(crate) fn next_id(&self) -> BlockId {
        BlockId { serial: self.next_serial.fetch_add(1, Relaxed), run: self.run }
    }

    /// Frees a block that the live tree no longer points to.
    pub fn free(&self, address: Address) {
        if address.is_none() {
            return;
        }
        self.space.with(|space| space.free(address.extent(), address.id().serial));
        if let Some(Devices { tier: Some(tier), .. }) = self.devices.own().read().as_deref() {
            tier.invalidate(address);
        }
    }

    /// Keeps every block now in use from being overwritten.
    pub fn pin(&self) -> Pin {
        self.space.pin(|| self.next_serial.load(Relaxed))
    }

    /// Makes new blocks go to the lowest place that fits them, rather than the closest fit.
    pub fn prefer_low(&self, low: bool) {
        self.space.with(|space| space.prefer_low = low);
    }

    /// What new blocks are written with, as far as that has been chosen or recorded.
    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// Counts what an `earlier` reader of the file has read, whose pages this one inherits.
    pub fn take_after(&self, earlier: &Self) {
        if earlier.has_read_zstd() {
            self.codec.note_zstd();
        }
    }

    /// Whether a block that was compressed with zstd has been read.
    pub fn has_read_zstd(&self) -> bool {
        self.codec.has_decoded_zstd()
    }

    /// Whether every read and write waits for the device.
    pub fn is_direct(&self) -> bool {
        self.direct_io
    }

    /// The least that a read or a write moves.
    pub(crate) fn device_sector(&self) -> u64 {
        self.device_sector
    }

    /// What seals this file's blocks, and so its log.
    pub fn cipher(&self) -> Option<&Arc<Cipher>> {
        self.cipher.as_ref()
    }

    /// The heap that tracking free space takes.
    pub fn memory(&self) -> u64 {
        self.space.memory()
    }

    /// The bytes in live blocks and headers. It takes no lock.
    #[inline]
    pub fn used(&self) -> u64 {
        self.space.used()
    }

    /// The bytes in freed blocks that a checkpoint, a snapshot or an attached reader still needs.
    /// It takes no lock.
    #[inline]
    pub fn held(&self) -> u64 {
        self.space.held()
    }

    /// How the file's bytes are used.
    pub fn space(&self) -> SpaceStats {
        self.space.with(|space| space.stats())
    }

    /// Traffic to the file.
    pub fn io(&self) -> &IoStats {
        &self.io
    }
}
