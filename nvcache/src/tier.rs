//! The builder that describes a tier, and opens it as one kind of cache or the other.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crate::cache::{Backing, Cache};
#[cfg(doc)]
use crate::error::Error;
use crate::error::Result;
use crate::lookaside::LookAside;
use crate::medium::Medium;
use crate::settings::{Admission, Eviction, Location, Placement, Settings};
use crate::users::Users;

/// Where a tier is and how it behaves.
///
/// Clones share one block cache. It runs with the settings of the clone that opens it first, and is
/// released when the last [`Cache`] is dropped. A forked child shares nothing with its parent.
#[derive(Clone)]
pub struct Tier {
    pub(crate) settings: Settings,
    users: Users,
}

impl Tier {
    /// A tier of `size` bytes, from 32 KiB to 16 TiB, in the file or devdax device at `path`.
    pub fn new(path: impl Into<PathBuf>, size: u64) -> Self {
        Self::at(Location::File(path.into()), size)
    }

    /// A tier in private memory on a NUMA node, such as a CXL expander. It always starts cold.
    pub fn on_numa_node(node: u16, size: u64) -> Self {
        Self::at(Location::Node(node), size)
    }

    pub(crate) fn at(location: Location, size: u64) -> Self {
        Self { settings: Settings::new(location, size), users: Users::default() }
    }

    /// Overrides the detected medium.
    #[must_use]
    pub fn medium(mut self, medium: Medium) -> Self {
        self.settings.medium = Some(medium);
        self
    }

    /// Chooses which blocks get in. The default is [`Admission::Adaptive`].
    #[must_use]
    pub fn admission(mut self, admission: Admission) -> Self {
        self.settings.admission = admission;
        self
    }

    /// Overrides the admission policy's own kind of eviction.
    #[must_use]
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.settings.eviction = Some(eviction);
        self
    }

    /// How long a block must go unused before [`Eviction::Lfru`] may evict it. The default is 30
    /// minutes, and the most is 8 hours.
    #[must_use]
    pub fn idle_time(mut self, time: Duration) -> Self {
        self.settings.idle_time = time;
        self
    }

    /// The most inserts and removals for each lookup, under [`Admission::Paper`], and under
    /// [`Admission::Adaptive`] on Optane. The default is 0.1, and infinity lifts the limit.
    #[must_use]
    pub fn overhead_limit(mut self, ratio: f64) -> Self {
        self.settings.overhead_limit = ratio;
        self
    }

    /// What [`Admission::Adaptive`] may write to an SSD in any 24 hours. The default is one drive
    /// write a day: the size of the file system that the tier is on.
    #[must_use]
    pub fn bytes_per_day(mut self, bytes: u64) -> Self {
        self.settings.bytes_per_day = Some(bytes);
        self
    }

    /// How much file data the OS can cache. The default is the host's memory or the cgroup's limit,
    /// whichever is less, without what the tier itself takes of it. Zero turns small-bypass off.
    #[must_use]
    pub fn os_cache_size(mut self, bytes: u64) -> Self {
        self.settings.os_cache = Some(bytes);
        self
    }

    /// Adds a level of `size` bytes of DRAM above the medium.
    #[must_use]
    pub fn dram(mut self, size: u64, placement: Placement) -> Self {
        self.settings.dram = Some((size, placement));
        self
    }

    /// Overrides the hits on the medium that a block must exceed to rise to the DRAM level.
    /// Under [`Placement::DramFirst`] none rises.
    #[must_use]
    pub fn promotion_threshold(mut self, hits: u8) -> Self {
        self.settings.promotion_threshold = Some(hits);
        self
    }

    /// Makes it only a warning if the tier cannot be opened as a block cache, as when an instance's
    /// SSD is gone after a restart. The [`Cache`] then misses on every key, and reports
    /// [`Condition::Unavailable`](crate::Condition::Unavailable). An opening that takes more than
    /// three seconds goes on in the background. A setting that is out of range is still an error.
    #[must_use]
    pub fn optional(mut self, optional: bool) -> Self {
        self.settings.optional = optional;
        self
    }

    /// Takes a devdax device whatever it holds, and destroys that. Volatile memory needs this after
    /// each boot, unless the firmware clears it. It has no effect on a file.
    #[must_use]
    pub fn overwrite_device(mut self, overwrite: bool) -> Self {
        self.settings.overwrites = overwrite;
        self
    }

    /// Opens the tier as a block cache for one store.
    ///
    /// A missing or empty file is allocated in full. A tier that is short, damaged, or of another
    /// size or format is rebuilt, and so is a look-aside cache. The blocks of a sound one come back
    /// in the background.
    ///
    /// A tier in memory or on Optane is mapped. Truncating its file while it is open, or filling a
    /// copy-on-write file system under it, ends the process with SIGBUS. So does a line of
    /// persistent memory that fails while the tier is open. The next opening leaves its zone alone.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] for a setting out of range, [`Error::NotATier`], [`Error::Locked`] if
    /// it is open other than through a clone, [`Error::NoSpace`] or [`Error::Io`]. The blocks in
    /// the file outlast a failure.
    pub fn open(&self, backing: Backing) -> Result<Cache> {
        self.settings.check()?;
        Cache::open(&self.settings, &self.users, backing)
    }

    /// Opens the tier as a cache of values, reading the header of every entry before it returns.
    /// Of the settings, only the place, the size and the medium apply. A tier of blocks is rebuilt,
    /// empty.
    ///
    /// # Errors
    ///
    /// As for [`open`](Self::open), but a clone gets [`Error::Locked`] too: share the cache in an
    /// [`Arc`](std::sync::Arc).
    pub fn open_look_aside(&self) -> Result<LookAside> {
        self.settings.check()?;
        LookAside::open(&self.settings)
    }
}

impl fmt::Debug for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { location, size, medium, admission, dram, .. } = &self.settings;
        f.debug_struct("Tier")
            .field("location", location)
            .field("size", size)
            .field("medium", medium)
            .field("admission", admission)
            .field("dram", dram)
            .finish_non_exhaustive()
    }
}
