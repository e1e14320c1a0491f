//! How a database is opened.

use std::sync::Arc;
use std::time::Duration;

use nvcache::Tier;
use tierstone_blockmgr::fs::{FileSystem, OsFileSystem};
use tierstone_blockmgr::{EncryptionKey, Settings};

use crate::compression::Compression;
use crate::durability::Durability;
use crate::error::{self, Result};

/// Settings for opening a database. All but the encryption key may change between opens.
///
/// ```
/// use tierstone::{Compression, Durability, Options};
/// # fn main() -> tierstone::Result<()> {
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Options::new()
///     .cache_size(64 << 20)
///     .compression(Compression::Zstd(3))
///     .durability(Durability::Sync)
///     .open(dir.path())?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    /// Its settings are only those that were chosen. [`Options::blocks`] adds the defaults.
    pub(crate) blocks: tierstone_blockmgr::Config,
    keeps_settings: bool,
    pub(crate) tier: Option<Tier>,
    pub(crate) cache_size: u64,
    pub(crate) least_cache_size: u64,
    pub(crate) page_size: u32,
    pub(crate) durability: Durability,
    pub(crate) create: bool,
    pub(crate) sync_interval: Duration,
    pub(crate) checkpoint_interval: Duration,
    checkpoint_log_size: Option<u64>,
    pub(crate) max_transaction_size: u64,
    pub(crate) fs: Arc<dyn FileSystem>,
    /// Off in simulations, where nothing may depend on the scheduler or the clock.
    pub(crate) background: bool,
    /// How long without a commit makes the database idle.
    pub(crate) idle_after: Duration,
    pub(crate) usual_spills: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            blocks: tierstone_blockmgr::Config::default(),
            keeps_settings: false,
            tier: None,
            cache_size: 256 << 20,
            least_cache_size: 1 << 20,
            page_size: 8 << 10,
            durability: Durability::default(),
            create: true,
            sync_interval: Duration::from_millis(100),
            checkpoint_interval: Duration::from_secs(60),
            checkpoint_log_size: None,
            max_transaction_size: 1 << 30,
            fs: Arc::new(OsFileSystem),
            background: true,
            // So that the work has begun after two minutes.
            idle_after: Duration::from_secs(115),
            // A scan reads each spill, and combining them writes their rows again.
            usual_spills: 7,
        }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The DRAM for pages, versions, deleted ranges and free lists, in bytes: 256 MiB by default,
    /// and at least 1 MiB.
    pub fn cache_size(mut self, bytes: u64) -> Self {
        self.cache_size = bytes;
        self
    }

    /// How new blocks are compressed. The default is LZ4.
    pub fn compression(mut self, compression: Compression) -> Self {
        self.blocks.settings.compression = Some(compression.for_blocks());
        self
    }

    /// What each commit survives. The default is [`Durability::Buffered`].
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// Whether the data file bypasses the operating system's cache. Off by default.
    pub fn direct_io(mut self, direct: bool) -> Self {
        self.blocks.direct_io = direct;
        self
    }

    /// A second cache between DRAM and the data file. There is none by default.
    pub fn tier(mut self, tier: Tier) -> Self {
        self.tier = Some(tier);
        self
    }

    /// Whether to change no byte of the database. A log left by a crash is replayed into memory.
    /// Such opens share the database with each other, and keep a writer out, which
    /// [`attach`](Self::attach) does not.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.blocks.read_only = read_only;
        self
    }

    /// Whether to create the database if there is none. On by default.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Encrypts blocks and log with AES-256-GCM. A database is encrypted from its creation or
    /// never, and without the key nothing can be recovered.
    pub fn encryption_key(mut self, key: EncryptionKey) -> Self {
        self.blocks.key = Some(key);
        self
    }

    /// The size of new leaf pages before compression, from 1 KiB to 64 KiB. The default is 8 KiB.
    /// Smaller pages make cache misses cheaper, and larger ones compress better.
    pub fn page_size(mut self, bytes: u32) -> Self {
        (self.page_size, self.blocks.settings.page_size) = (bytes, Some(bytes));
        self
    }

    /// Whether a compression or a page size that is not set here is the one that the database was
    /// last written with, in place of the default. For a copy, that database is the original. It is
    /// off by default, but a read-only or attached database always does so for its backups.
    pub fn keep_settings(mut self, keep: bool) -> Self {
        self.keeps_settings = keep;
        self
    }

    /// How soon a [`Durability::Buffered`] commit is synced: 100 ms by default, at least 1 ms.
    pub fn sync_interval(mut self, interval: Duration) -> Self {
        self.sync_interval = interval;
        self
    }

    /// The time between checkpoints: a minute by default. Zero means none by time.
    pub fn checkpoint_interval(mut self, interval: Duration) -> Self {
        self.checkpoint_interval = interval;
        self
    }

    /// How many bytes of log start a checkpoint, which bounds the time to recover. The default is
    /// the cache's size, within 32 MiB and 1 GiB. Under random writes beyond the cache one may come
    /// sooner, to free the space of rewritten pages. Zero means none for either reason.
    pub fn checkpoint_log_size(mut self, bytes: u64) -> Self {
        self.checkpoint_log_size = Some(bytes);
        self
    }

    /// The most bytes of keys and values that one transaction may write: 1 GiB by default, and at
    /// most 2 GiB.
    pub fn max_transaction_size(mut self, bytes: u64) -> Self {
        self.max_transaction_size = bytes;
        self
    }

    #[inline]
    pub(crate) fn check_transaction_size(&self, size: u64) -> Result<()> {
        let limit = self.max_transaction_size;
        if size <= limit { Ok(()) } else { Err(error::transaction_too_large(size, limit)) }
    }

    pub(crate) fn log_limit(&self) -> u64 {
        match self.checkpoint_log_size {
            None => self.cache_size.clamp(32 << 20, 1 << 30),
            Some(0) => u64::MAX,
            Some(bytes) => bytes,
        }
    }

    /// Whether the settings that were not chosen are left to the database.
    pub(crate) fn inherits_settings(&self) -> bool {
        self.keeps_settings || self.blocks.read_only
    }

    pub(crate) fn blocks(&self) -> tierstone_blockmgr::Config {
        let mut config = self.blocks.clone();
        if !self.inherits_settings() {
            let compression = Some(Compression::default().for_blocks());
            config.settings =
                config.settings.or(Settings { compression, page_size: Some(self.page_size) });
        }
        config
    }

    /// These, with what they leave to a database taken from its `settings`.
    pub(crate) fn inheriting(mut self, settings: Settings) -> Self {
        if self.inherits_settings() {
            self.blocks.settings = self.blocks.settings.or(settings);
            self.page_size = self.blocks.settings.page_size.unwrap_or(self.page_size);
        }
        self
    }

    pub(crate) fn tree(&self) -> tierstone_btree::Config {
        tierstone_btree::Config {
            cache_size: self.cache_size,
            page_size: self.page_size as usize,
            freeze_after: Duration::from_millis(if self.background { 25 } else { 0 }),
            usual_spills: self.usual_spills,
            read_only: self.blocks.read_only,
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let Self { cache_size, page_size, sync_interval, max_transaction_size, .. } = *self;
        let problem = if cache_size < self.least_cache_size {
            format!("cache_size is {cache_size} bytes, and must be at least 1 MiB")
        } else if !(1 << 10..=64 << 10).contains(&page_size) {
            format!("page_size is {page_size} bytes, and must be from 1 KiB to 64 KiB")
        } else if sync_interval < Duration::from_millis(1) {
            format!(
                "sync_interval is {sync_interval:?}: make it 1 ms or more, or use Durability::Sync"
            )
        } else if !(1..=2 << 30).contains(&max_transaction_size) {
            format!(
                "max_transaction_size is {max_transaction_size} bytes, and must be from 1 byte to 2 GiB"
            )
        } else if let Some(tierstone_blockmgr::Compression::Zstd(level @ 23..)) =
            self.blocks.settings.compression
        {
            format!("the zstd level is {level}, and must be at most 22")
        } else {
            return Ok(());
        };
        Err(error::invalid(problem))
    }
}
