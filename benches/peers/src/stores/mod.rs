//! One interface over seven engines. Any error ends the benchmark.
#![cfg_attr(not(all(feature = "others", feature = "wiredtiger")), allow(dead_code))]

#[cfg(feature = "others")]
mod bf_tree;
#[cfg(feature = "others")]
mod fjall;
#[cfg(feature = "others")]
mod lmdb;
#[cfg(feature = "others")]
mod redb;
#[cfg(feature = "others")]
mod rocksdb;
mod tierstone;
#[cfg(feature = "wiredtiger")]
mod wiredtiger;

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[derive(Clone, Copy)]
pub struct Settings<'a> {
    pub dir: &'a Path,
    pub cache: u64,
    pub direct: bool,
    /// Whether each commit is synced. Otherwise it is handed to the operating system.
    pub sync: bool,
    /// Whether there is a log at all.
    pub logged: bool,
    /// Whether memory is so small that an engine should be tuned for it.
    pub small: bool,
    /// A directory for the tier, and its size.
    pub tier: Option<(&'a Path, u64)>,
}

/// An open database. Dropping it closes it.
pub trait Store: Sync {
    fn client(&self) -> Box<dyn Client + '_>;
    /// The engine's nearest thing to a checkpoint.
    fn checkpoint(&self);
    /// Whatever untimed work the engine gains from after a load.
    fn settle(&self) {}
    /// Runs `work` in one transaction, and commits that.
    fn transaction(&self, _work: &mut dyn FnMut(&mut dyn Writer)) {
        panic!("this engine is not in the suite of transactions");
    }
}

/// One transaction.
pub trait Writer {
    fn put(&mut self, key: &[u8], value: &[u8]);
    /// Puts a key that is past all others.
    fn append(&mut self, key: &[u8], value: &[u8]) {
        self.put(key, value);
    }
    /// Reads and deletes the first row or the `last`, and returns the length of its value.
    fn take(&mut self, last: bool) -> usize;
}

/// Checks a key and its value.
pub type CheckRow<'a> = &'a dyn Fn(&[u8], &[u8]);

/// One thread's access. Values are lent wherever the engine can.
pub trait Client {
    /// The key must exist.
    fn get(&mut self, key: &[u8], check: &dyn Fn(&[u8]));
    fn put(&mut self, key: &[u8], value: &[u8]);
    /// Reads up to `rows` rows from `start` on, and returns how many there were.
    fn scan(&mut self, start: &[u8], rows: usize, check: CheckRow) -> usize;
}

#[derive(Clone, Copy)]
pub enum Engine {
    Tierstone,
    WiredTiger { throttled: bool, page_kib: u32 },
    RocksDb,
    Lmdb,
    Redb,
    Fjall,
    BfTree,
}

impl Engine {
    pub const WIREDTIGER: Self = Self::WiredTiger { throttled: true, page_kib: 16 };

    pub fn name(self) -> String {
        match self {
            Self::Tierstone => "Tierstone".into(),
            Self::WiredTiger { throttled: true, .. } => "WiredTiger".into(),
            Self::WiredTiger { page_kib, .. } => {
                format!("WiredTiger, unthrottled, {page_kib} KiB pages")
            }
            Self::RocksDb => "RocksDB".into(),
            Self::Lmdb => "LMDB".into(),
            Self::Redb => "redb".into(),
            Self::Fjall => "fjall".into(),
            Self::BfTree => "bf-tree".into(),
        }
    }

    pub fn open(self, settings: &Settings) -> Box<dyn Store> {
        match self {
            Self::Tierstone => Box::new(tierstone::open(settings)),
            #[cfg(feature = "wiredtiger")]
            Self::WiredTiger { throttled, page_kib } => {
                Box::new(wiredtiger::open(settings, throttled, page_kib))
            }
            #[cfg(feature = "others")]
            Self::RocksDb => Box::new(rocksdb::open(settings)),
            #[cfg(feature = "others")]
            Self::Lmdb => Box::new(lmdb::open(settings)),
            #[cfg(feature = "others")]
            Self::Redb => Box::new(redb::open(settings)),
            #[cfg(feature = "others")]
            Self::Fjall => Box::new(fjall::open(settings)),
            #[cfg(feature = "others")]
            Self::BfTree => Box::new(bf_tree::open(settings)),
            #[cfg(not(all(feature = "others", feature = "wiredtiger")))]
            _ => panic!("this build has no {}: leave it out with --engines", self.name()),
        }
    }
}

fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).expect("a path has no NUL")
}
