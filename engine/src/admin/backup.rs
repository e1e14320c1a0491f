//! Loading a snapshot, in key order, into a new database.

use std::path::Path;

use tierstone_blockmgr::BlockManager;
use tierstone_btree::{Cursor, Key, KeyRange, Tree};

use super::copy::write_copy;
use crate::catalog::keys::LOADING;
use crate::compression::Compression;
use crate::error::{Lift, Result};
use crate::health::Health;
use crate::options::Options;

/// A guess reads this many blocks.
const SAMPLED_BLOCKS: u64 = 16;

/// The compression of a file that does not record it, as release 1's do not, going by its first
/// blocks. Those do not tell zstd's level.
pub(crate) fn guess_compression(tree: &Tree, blocks: &BlockManager) -> Compression {
    let mut cursor = Cursor::new(tree.snapshot(), KeyRange::all(), false);
    let enough = blocks.io().blocks_read.sum() + SAMPLED_BLOCKS;
    // The copy itself will meet any damage.
    while !blocks.has_read_zstd()
        && blocks.io().blocks_read.sum() < enough
        && matches!(cursor.advance(tree), Ok(true))
    {}
    if blocks.has_read_zstd() { Compression::Zstd(3) } else { Compression::default() }
}

/// Copies `tree` as it is now into the directory `to`, unless the database closes first.
pub(crate) fn backup(tree: &Tree, health: &Health, options: &Options, to: &Path) -> Result<()> {
    health.check_open()?;
    let mut cursor = Cursor::new(tree.snapshot(), KeyRange::all(), false);
    write_copy(options, to, |copy| {
        let mut loader = copy.loader();
        while cursor.advance(tree).lift()? {
            health.check_open()?;
            // The snapshot shows no row of an unfinished load, so the copy has nothing to undo.
            if !cursor.key().starts_with(&LOADING) {
                loader.push(Key::from_slice(cursor.key()), cursor.take_value()).lift()?;
            }
        }
        loader.flush().lift()
    })
}
