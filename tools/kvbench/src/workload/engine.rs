//! The engine's options in a form that can be printed, scaled and overridden.

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Serialize, Serializer};
use tierstone::{Admission, Compression, Durability, Medium, Options, Tier};

use crate::units::{self, MIB};

/// The options of each database. `None` leaves the engine's default.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Engine {
    pub cache_size: u64,
    #[serde(serialize_with = "by_name")]
    pub compression: Compression,
    #[serde(serialize_with = "by_name")]
    pub durability: Durability,
    pub direct_io: bool,
    /// Applies once the load is done.
    pub read_only: bool,
    pub page_size: Option<u32>,
    /// Zero means never by time.
    pub checkpoint_seconds: Option<f64>,
    pub checkpoint_log_size: Option<u64>,
    /// One tier, shared by all databases.
    pub tier: Option<TierSettings>,
}

impl Default for Engine {
    fn default() -> Self {
        Self {
            cache_size: 256 * MIB,
            compression: Compression::Lz4,
            durability: Durability::Buffered,
            direct_io: false,
            read_only: false,
            page_size: None,
            checkpoint_seconds: None,
            checkpoint_log_size: None,
            tier: None,
        }
    }
}

impl Engine {
    /// The options for the load: writable, and without the tier.
    pub fn options(&self) -> Options {
        let mut options = Options::new()
            .cache_size(self.cache_size)
            .direct_io(self.direct_io)
            .compression(self.compression)
            .durability(self.durability);
        if let Some(size) = self.page_size {
            options = options.page_size(size);
        }
        if let Some(seconds) = self.checkpoint_seconds {
            options = options.checkpoint_interval(Duration::from_secs_f64(seconds));
        }
        if let Some(size) = self.checkpoint_log_size {
            options = options.checkpoint_log_size(size);
        }
        options
    }
}

impl Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let io = if self.direct_io { "direct" } else { "buffered" };
        write!(f, "{} cache, {io} I/O, ", units::size(self.cache_size))?;
        match &self.tier {
            Some(tier) => write!(f, "{} tier ({})", units::size(tier.size), tier.admission),
            None => write!(f, "no tier"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct TierSettings {
    /// A file, a device, or a directory for a temporary file. `None` is a temporary file in memory.
    pub path: Option<PathBuf>,
    pub size: u64,
    pub admission: Admission,
    /// `None` lets the tier detect it.
    pub medium: Option<Medium>,
    /// Three settings of the published design. `None` leaves the tier's default.
    pub overhead_limit: Option<f64>,
    pub idle_seconds: Option<f64>,
    pub os_cache_size: Option<u64>,
}

impl TierSettings {
    pub fn in_memory(size: u64) -> Self {
        Self {
            path: None,
            size,
            admission: Admission::default(),
            medium: None,
            overhead_limit: None,
            idle_seconds: None,
            os_cache_size: None,
        }
    }

    /// The tier, kept in `file`.
    pub fn tier(&self, file: PathBuf) -> Tier {
        let mut tier = Tier::new(file, self.size).admission(self.admission);
        if let Some(medium) = self.medium {
            tier = tier.medium(medium);
        }
        if let Some(ratio) = self.overhead_limit {
            tier = tier.overhead_limit(ratio);
        }
        if let Some(seconds) = self.idle_seconds {
            tier = tier.idle_time(Duration::from_secs_f64(seconds));
        }
        if let Some(size) = self.os_cache_size {
            tier = tier.os_cache_size(size);
        }
        tier
    }
}

fn by_name<S: Serializer>(value: &impl Display, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(value)
}
