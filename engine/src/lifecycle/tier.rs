//! The database's handle on its second cache tier.

use std::sync::Arc;

use nvcache::{Backing, Cache, Medium, Tier};
use tierstone_blockmgr::BlockManager;
use tierstone_blockmgr::sync::Mutex;

use crate::error::{Error, Result};

/// The block manager makes all the calls to the tier. This handle only reads its statistics.
#[derive(Default)]
pub(super) struct OpenTier(Mutex<Option<Arc<Cache>>>);

impl OpenTier {
    /// Opens the tier, if there is one, and attaches it to `blocks`.
    pub fn open(tier: Option<&Tier>, blocks: &BlockManager, read_only: bool) -> Result<Self> {
        let Some(tier) = tier else { return Ok(Self::default()) };
        let backing = if blocks.is_direct() { Backing::Direct } else { Backing::Buffered };
        let cache = match tier.open(backing) {
            Ok(cache) => Arc::new(cache),
            // Read-only opens share a database, and most likely their settings too.
            Err(error @ nvcache::Error::Locked { .. }) if read_only => {
                tracing::warn!(%error, "reading without the tier");
                return Ok(Self::default());
            }
            Err(error) => return Err(Error::Tier(Arc::new(error))),
        };
        let gauged = cache.clone();
        blocks.attach_tier(cache.clone(), Box::new(move |bytes| gauged.set_data_size(bytes)));
        // An optional tier that is still being opened is most likely on a drive too.
        if cache.stats().medium.is_none_or(|medium| medium == Medium::Ssd) {
            blocks.treat_tier_as_drive(cache.follows_os_cache());
        }
        Ok(Self(Mutex::new(Some(cache))))
    }

    /// Zeros without a tier, and after [`OpenTier::close`].
    pub fn stats(&self) -> nvcache::Stats {
        self.0.lock().as_deref().map(Cache::stats).unwrap_or_default()
    }

    /// The tier is unlocked once the block manager has closed too.
    pub fn close(&self) {
        self.0.lock().take();
    }
}
