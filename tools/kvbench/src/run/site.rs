//! The directory and the tier file of a run. Dropping a [`Site`] removes what it made and nothing
//! else.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, ensure};
use tempfile::{Builder, TempDir, TempPath};
use tierstone::{Medium, Options};

use super::Setup;
use crate::units;
use crate::workload::{Engine, TierSettings};

const SHARED_MEMORY: &str = "/dev/shm";

pub struct Site {
    dir: PathBuf,
    tier_file: Option<PathBuf>,
    temporary_dirs: Vec<TempDir>,
    temporary_tier: Option<TempPath>,
}

impl Site {
    /// A site in `dir`, which stays, or else in a temporary directory.
    pub fn new(dir: Option<&Path>, tier: Option<&TierSettings>) -> Result<Self> {
        let mut site = Self {
            dir: PathBuf::new(),
            tier_file: None,
            temporary_dirs: Vec::new(),
            temporary_tier: None,
        };
        site.dir = match dir {
            Some(dir) => claim(dir)?,
            None => site.temporary_dir(&std::env::temp_dir())?,
        };
        if let Some(tier) = tier {
            site.tier_file = Some(site.place_tier(tier, dir.is_some())?);
        }
        Ok(site)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn tier_file(&self) -> Option<&Path> {
        self.tier_file.as_deref()
    }

    /// Whether the tier is on a file system in memory.
    pub fn tier_is_in_memory(&self) -> bool {
        self.tier_file().and_then(Path::parent).is_some_and(is_in_memory)
    }

    /// Whether reads here can bypass the operating system's cache, and so go to a device.
    pub fn has_direct_io(&self) -> bool {
        // tmpfs accepts direct I/O on recent kernels, though it has no device.
        !is_in_memory(&self.dir)
            && Options::new().direct_io(true).open(self.dir.join("probe")).is_ok()
    }

    /// The setup that `engine` describes, at this site.
    pub fn setup(&self, engine: &Engine, interrupt: &Arc<AtomicBool>) -> Setup {
        let tier = engine.tier.as_ref().zip(self.tier_file.clone());
        Setup {
            dir: self.dir.clone(),
            options: engine.options(),
            tier: tier.map(|(settings, file)| settings.tier(file)),
            longest_warmup: None,
            interrupt: Arc::clone(interrupt),
        }
    }

    fn place_tier(&mut self, tier: &TierSettings, data_stays: bool) -> Result<PathBuf> {
        let parent = match &tier.path {
            Some(path) if path.is_dir() => path.clone(),
            Some(file) => {
                let parent = file.parent().filter(|parent| !parent.as_os_str().is_empty());
                ensure!(
                    parent.is_none_or(Path::is_dir)
                        && !file.as_os_str().as_encoded_bytes().ends_with(b"/"),
                    "cannot put the tier at {}: no such directory; name another with --tier",
                    file.display()
                );
                // A new tier file is of no use once its database is gone.
                if !data_stays && fs::symlink_metadata(file).is_err() {
                    self.temporary_tier = Some(TempPath::try_from_path(file)?);
                }
                return Ok(file.clone());
            }
            None if free_space(SHARED_MEMORY.as_ref()) > Some(tier.size) => SHARED_MEMORY.into(),
            None => std::env::temp_dir(),
        };
        Ok(self.temporary_dir(&parent)?.join("tier"))
    }

    fn temporary_dir(&mut self, parent: &Path) -> Result<PathBuf> {
        let dir = Builder::new().prefix("kvbench-").tempdir_in(parent);
        let dir =
            dir.with_context(|| format!("cannot create a directory in {}", parent.display()))?;
        let path = dir.path().to_owned();
        self.temporary_dirs.push(dir);
        Ok(path)
    }
}

fn claim(dir: &Path) -> Result<PathBuf> {
    ensure!(dir.is_dir() || !dir.exists(), "--dir {} is a file, not a directory", dir.display());
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    fs::read_dir(dir).with_context(|| format!("cannot read {}", dir.display()))?;
    Ok(dir.to_owned())
}

/// Refuses a load that is sure to fill the disk.
pub fn ensure_room(dir: &Path, bytes: u64) -> Result<()> {
    let free = free_space(dir).unwrap_or(u64::MAX);
    ensure!(
        bytes <= free,
        "the data needs at least {}, and {} has {} free; shrink it with --scale",
        units::size(bytes),
        dir.display(),
        units::size(free)
    );
    Ok(())
}

fn free_space(dir: &Path) -> Option<u64> {
    let space = rustix::fs::statvfs(dir).ok()?;
    Some(space.f_bavail.saturating_mul(space.f_frsize))
}

fn is_in_memory(dir: &Path) -> bool {
    nvcache::lab::medium_of(dir).is_ok_and(|medium| medium == Medium::Memory)
}
