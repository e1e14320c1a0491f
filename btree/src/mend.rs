//! The stored list of losses, and giving back the blocks that damage has orphaned.

use tierstone_blockmgr::{Address, Audit, BlockManager, Error, Result};

use crate::cache::Storage;
use crate::mvcc::Mvcc;
use crate::page::{Child, KeyRange, Loss, Losses, MAX_PAGE_LEN, TOP};

/// A list is a few keys for each damaged block.
const MAX_LOSSES_LEN: usize = 1 << 30;

/// The losses of a checkpoint. If their list is itself damaged, any key may be among them.
pub(crate) fn load_losses(blocks: &BlockManager, address: Address) -> Result<Losses> {
    if address.is_none() {
        return Ok(Losses::default());
    }
    let losses = match blocks.read::<Vec<u8>>(address, MAX_LOSSES_LEN) {
        Err(Error::Corrupt { .. }) => None,
        bytes => Losses::decode(&bytes?),
    };
    Ok(losses.unwrap_or_else(|| {
        let lost = vec![Loss { range: KeyRange::all(), offset: address.offset() }];
        Losses { lost, orphanings: 1 }
    }))
}

/// The losses of the checkpoint under `audit`.
pub(crate) fn audit_losses(storage: &Storage, audit: &mut Audit) -> Result<Losses> {
    let address = audit.manifest().losses;
    if address.is_none() {
        return Ok(Losses::default());
    }
    let losses = Losses::decode(&audit.read(address, MAX_LOSSES_LEN)?);
    losses.ok_or_else(|| storage.blocks().damage(address, "the list of losses is malformed"))
}

/// Does the work of [`Tree::free_orphans`](crate::Tree::free_orphans).
pub(crate) fn free_orphans(storage: &Storage, mvcc: &Mvcc) -> Result<bool> {
    let losses = mvcc.current_ranges().losses.clone();
    if losses.orphanings == 0 || !losses.lost.is_empty() {
        return Ok(false);
    }
    let mut audit = storage.blocks().audit()?;
    let orphanings = audit_losses(storage, &mut audit)?.orphanings;
    let root = audit.manifest().root;
    if !root.is_none() {
        claim_below(storage, &mut audit, root, TOP)?;
    }
    let _gate = storage.gate().read();
    audit.free_unclaimed();
    mvcc.forget_orphanings(orphanings);
    Ok(true)
}

/// Claims an inner page and all blocks under it, reading only those that point to others.
fn claim_below(
    storage: &Storage,
    audit: &mut Audit,
    address: Address,
    parent_level: u8,
) -> Result<()> {
    let image = storage.decode_inner(address, &audit.read(address, MAX_PAGE_LEN)?, parent_level)?;
    for &block in image.spills.iter().flat_map(|index| index.blocks.iter()) {
        audit.claim(block)?;
    }
    for &Child { address, has_large, .. } in image.children.iter() {
        if image.level > 1 {
            claim_below(storage, audit, address, image.level)?;
        } else if has_large {
            let page =
                storage.decode_leaf(address, audit.read(address, MAX_PAGE_LEN)?[..].into())?;
            page.large_values().try_for_each(|large| audit.claim(large.address))?;
        } else {
            audit.claim(address)?;
        }
    }
    Ok(())
}
