//! Checking the last checkpoint in the data file.

use tierstone_btree::{KeyRange, Tree};

use crate::catalog::TableId;
use crate::catalog::keys::{NAMED, entries};
use crate::commit::Checkpoints;
use crate::error::{Lift, Result};
use crate::health::Health;
use crate::lifecycle::{Checkpointer, Files};

/// What [`Db::verify`](crate::Db::verify) found to be sound: the last checkpoint, without any
/// commits in the log.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Verified {
    /// Tables, the default one included.
    pub tables: u64,
    /// Rows in all of them.
    pub rows: u64,
    /// Pages and large values.
    pub blocks: u64,
    /// Bytes in blocks and headers.
    pub used_bytes: u64,
    /// Free bytes between them.
    pub free_bytes: u64,
}

/// Takes a checkpoint first, unless the database takes no writes.
pub(crate) fn verify(
    tree: &Tree,
    health: &Health,
    files: &Files,
    checkpointer: &Checkpointer,
) -> Result<Verified> {
    health.check_open()?;
    match health.check_writable() {
        Ok(()) => checkpointer.checkpoint()?,
        Err(_) => files.check_present()?,
    }
    let rows = KeyRange { start: TableId::DEFAULT.prefix(), ..KeyRange::all() };
    let census = tree.verify(&[entries(NAMED), rows]).lift()?;
    Ok(Verified {
        // The default table has no entry.
        tables: census.rows[0] + 1,
        rows: census.rows[1],
        blocks: census.blocks,
        used_bytes: census.used_bytes,
        free_bytes: census.free_bytes,
    })
}
