//! Hooks for tests and experiments. They are not part of the stable interface.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::error::Result;
use crate::geometry::{Geometry, PAGE};
pub use crate::hook::{Access, Perform};
use crate::medium::Facts;
use crate::medium::Medium;
use crate::os::locks::Mutex;
use crate::policy::Policy;
use crate::settings::Location;
use crate::store::Store;
use crate::tier::Tier;

/// Runs `hook` around every access to the medium, which it may watch, delay, skip or fail.
///
/// An SSD's writes are seen as they enter the zone's buffer, before they are batched. A lookup
/// on an SSD calls it from another thread, and not at all if that buffer has the block.
pub fn hooked(
    mut tier: Tier,
    hook: impl Fn(Access<'_>, Perform<'_>) -> io::Result<()> + Send + Sync + 'static,
) -> Tier {
    tier.settings.hook = Some(Arc::new(hook));
    tier
}

/// Replaces the clock, which gives the time since any fixed moment.
pub fn clocked(mut tier: Tier, now: impl Fn() -> Duration + Send + Sync + 'static) -> Tier {
    tier.settings.clock = Arc::new(now);
    tier
}

/// Has each caller write the blocks that it offers, as the published design does, so that none is
/// dropped because the medium cannot keep up.
pub fn lossless(mut tier: Tier) -> Tier {
    tier.settings.lossless = true;
    tier
}

/// Starts no thread, and so leaves all its work to [`Cache::settle`](crate::Cache::settle).
pub fn threadless(mut tier: Tier) -> Tier {
    tier.settings.threadless = true;
    tier
}

/// Fixes the random salt of a tier that is being built, so that a test can be replayed.
pub fn salted(mut tier: Tier, salt: u64) -> Tier {
    tier.settings.salt = Some(salt);
    tier
}

/// The medium that a tier in this directory would detect.
pub fn medium_of(dir: &Path) -> io::Result<Medium> {
    Facts::of(&File::open(dir)?).map(|facts| facts.medium())
}

/// A tier of `size` bytes of private memory, with no thread.
pub fn private(size: u64) -> Tier {
    Tier::at(Location::Simulated(Geometry::new(size, Medium::Memory)), size)
}

/// A tier's medium as plain bytes, for timing it. Whatever the tier held is lost.
/// Offsets and lengths are multiples of 4,096, and an access is at most 2 MiB.
pub struct Raw {
    store: Store,
    /// An SSD is written through one buffer.
    turn: Option<Mutex<()>>,
}

impl Raw {
    pub fn open(tier: &Tier) -> Result<Self> {
        tier.settings.check()?;
        let store = Store::open(&tier.settings, Policy::rules(&tier.settings))?;
        Ok(Self { turn: (store.device.medium == Medium::Ssd).then(Mutex::default), store })
    }

    /// All but the first and the last page, which mark the file as a tier.
    pub fn capacity(&self) -> u64 {
        self.store.geometry.size - 2 * PAGE as u64
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.store.device.read(self.range(offset, bytes.len()).start, &mut [], bytes)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (device, range) = (&self.store.device, self.range(offset, bytes.len()));
        let _turn = self.turn.as_ref().map(Mutex::lock);
        device.focus_anew(range.clone(), range.start)?;
        device.write(range.start, bytes)?;
        device.write_back()
    }

    fn range(&self, offset: u64, len: usize) -> Range<u64> {
        assert!(offset + len as u64 <= self.capacity());
        offset + PAGE as u64..offset + (PAGE + len) as u64
    }
}

/// A tier in private memory with space for exactly `blocks` blocks of `len` bytes, or `None` if no
/// tier has that shape. It follows `medium`'s rules, but has no thread and so is deterministic:
/// call [`Cache::settle`](crate::Cache::settle) to do the thread's work.
pub fn simulated(medium: Medium, blocks: u64, len: usize) -> Option<Tier> {
    let least = blocks.checked_mul(len as u64)?.max(Geometry::MIN_SIZE) / PAGE as u64 * PAGE as u64;
    let most = least.saturating_mul(4).min(Geometry::MAX_SIZE);
    // The zone size is held fixed, since the count of blocks jumps where it changes.
    let geometry = (least..most)
        .step_by(PAGE)
        .map(|size| Geometry { size, ..Geometry::new(least, medium) })
        .find(|geometry| geometry.blocks_that_fit(len, medium) == blocks)?;
    Some(Tier::at(Location::Simulated(geometry), geometry.size).medium(medium))
}
