//! A tier's settings, as plain data that every part reads. They are checked when the tier is
//! opened, before its file is touched.

mod choices;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::choices::{Admission, Eviction, Placement};
use crate::error::{Error, Result};
use crate::geometry::Geometry;
use crate::hook::Hook;
use crate::medium::Medium;

/// Idleness is measured on a clock that wraps after 18 hours.
const MAX_IDLE_TIME: Duration = Duration::from_secs(8 * 3600);

pub(crate) type Clock = Arc<dyn Fn() -> Duration + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Settings {
    pub location: Location,
    pub size: u64,
    pub medium: Option<Medium>,
    pub admission: Admission,
    /// `None` leaves it to the admission policy: see [`Settings::eviction`].
    pub eviction: Option<Eviction>,
    pub idle_time: Duration,
    pub overhead_limit: f64,
    pub bytes_per_day: Option<u64>,
    pub os_cache: Option<u64>,
    pub dram: Option<(u64, Placement)>,
    pub promotion_threshold: Option<u8>,
    pub optional: bool,
    /// Whether a devdax device is taken whatever it holds.
    pub overwrites: bool,
    /// Whether a caller writes its own offer, however long it must wait.
    pub lossless: bool,
    /// Whether the background work is left to `settle`.
    pub threadless: bool,
    pub clock: Clock,
    pub hook: Option<Hook>,
    pub salt: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) enum Location {
    File(PathBuf),
    Node(u16),
    #[cfg_attr(not(feature = "internal-testing"), allow(dead_code))]
    Simulated(Geometry),
}

impl Settings {
    /// The defaults.
    pub fn new(location: Location, size: u64) -> Self {
        let start = Instant::now();
        Self {
            size,
            medium: None,
            admission: Admission::default(),
            eviction: None,
            idle_time: Duration::from_secs(1800),
            overhead_limit: 0.1,
            bytes_per_day: None,
            os_cache: None,
            dram: None,
            promotion_threshold: None,
            optional: false,
            overwrites: false,
            lossless: false,
            threadless: matches!(location, Location::Simulated(_)),
            location,
            clock: Arc::new(move || start.elapsed()),
            hook: None,
            salt: None,
        }
    }

    pub fn eviction(&self) -> Eviction {
        let paper = self.admission == Admission::Paper;
        self.eviction.unwrap_or(if paper { Eviction::Lfru } else { Eviction::Eager })
    }

    pub fn check(&self) -> Result<()> {
        let problem = if !(Geometry::MIN_SIZE..=Geometry::MAX_SIZE).contains(&self.size) {
            format!("a tier's size must be from 32 KiB to 16 TiB, not {} bytes", self.size)
        } else if self.overhead_limit.is_nan() || self.overhead_limit < 0.0 {
            format!("a tier's overhead limit must be zero or more, not {}", self.overhead_limit)
        } else if self.idle_time > MAX_IDLE_TIME {
            format!("a tier's idle time must be at most 8 hours, not {:?}", self.idle_time)
        } else {
            return Ok(());
        };
        Err(Error::InvalidInput { detail: problem })
    }
}

impl Location {
    /// What errors call the tier.
    pub fn path(&self) -> PathBuf {
        match self {
            Self::File(path) => path.clone(),
            Self::Node(node) => format!("on NUMA node {node}").into(),
            Self::Simulated(_) => "in simulation".into(),
        }
    }
}
