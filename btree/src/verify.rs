//! Checks a checkpoint as it is in the file, past both caches.

use std::sync::Arc;

use tierstone_blockmgr::{Address, Audit, Result};

use crate::cache::Storage;
use crate::mend::audit_losses;
use crate::page::{
    Child, Edits, KeyRange, Large, MAX_PAGE_LEN, Page, SpillIndex, Stored, TOP, hash, narrow,
};

/// What a check found to be sound.
#[derive(Debug, Default)]
pub struct Census {
    /// Rows in each range that was asked for.
    pub rows: Vec<u64>,
    /// Pages, blocks of spills, and large values.
    pub blocks: u64,
    /// Bytes in blocks and headers.
    pub used_bytes: u64,
    /// Bytes between them.
    pub free_bytes: u64,
}

struct Check<'a> {
    storage: &'a Storage,
    audit: Audit<'a>,
    counted: &'a [KeyRange],
    census: Census,
}

impl Check<'_> {
    fn read(&mut self, address: Address, limit: usize) -> Result<Vec<u8>> {
        self.census.blocks += 1;
        self.audit.read(address, limit)
    }

    fn require(&self, holds: bool, address: Address, otherwise: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.storage.blocks().damage(address, otherwise)) }
    }

    fn keys(&self, page: &Page, address: Address, range: &KeyRange) -> Result<()> {
        let within = |i| range.contains(&page.key(i));
        let ends_within = page.count() == 0 || within(0) && within(page.count() - 1);
        self.require(page.is_sorted() && ends_within, address, "a page's keys are out of order")
    }

    fn inner(&mut self, child: Child, parent_level: u8, range: &KeyRange) -> Result<()> {
        let address = child.address;
        let bytes = self.read(address, MAX_PAGE_LEN)?;
        let image = self.storage.decode_inner(address, &bytes, parent_level)?;
        self.keys(&image.keys, address, range)?;
        let used = image.children.iter().fold(0, |used, child| used | child.spills);
        self.require(
            (used != 0) == (child.spills != 0),
            address,
            "spills are unknown to the page above",
        )?;
        let all_used = image.level > 1 || used.count_ones() as usize == image.spills.len();
        self.require(all_used, address, "a spill belongs to no leaf")?;
        let spills = image.spills.iter().map(|index| self.spill(index, range));
        let spills = spills.collect::<Result<Vec<_>>>()?;

        for (i, &child) in image.children.iter().enumerate() {
            let mut range = range.clone();
            narrow(&image.keys, i, &mut range);
            if image.level > 1 {
                self.inner(child, image.level, &range)?;
                continue;
            }
            let mut edits = Edits::default();
            for (bit, index) in image.spills.iter().enumerate().rev() {
                let pages = &spills[bit][index.blocks_for(&range)];
                for page in pages.iter().filter(|_| child.spills >> bit & 1 != 0) {
                    edits.add(page.clone(), page.rows_within(&range), |_| true);
                }
            }
            edits.sort();
            self.leaf(child, &range, &edits)?;
        }
        Ok(())
    }

    /// Returns its pages.
    fn spill(&mut self, index: &SpillIndex, parent_range: &KeyRange) -> Result<Vec<Arc<Page>>> {
        let mut pages = Vec::new();
        for (i, &address) in index.blocks.iter().enumerate() {
            let mut range = KeyRange::all();
            narrow(&index.keys, i, &mut range);
            range.clip(parent_range);
            let page = self.page(address, &range)?;
            let page = self.storage.check_spill_page(address, page)?;
            let known = (0..page.count()).all(|row| index.filter.may_have(hash(&page.key(row))));
            self.require(known, address, "a spill's filter lacks one of its keys")?;
            pages.push(Arc::new(page));
        }
        let rows: usize = pages.iter().map(|page| page.count()).sum();
        self.require(
            rows == index.rows as usize,
            index.blocks[0],
            "a spill's rows are miscounted",
        )?;
        Ok(pages)
    }

    fn page(&mut self, address: Address, range: &KeyRange) -> Result<Page> {
        let bytes = self.read(address, MAX_PAGE_LEN)?;
        let page = self.storage.decode_leaf(address, bytes[..].into())?;
        self.keys(&page, address, range).map(|()| page)
    }

    fn leaf(&mut self, child: Child, range: &KeyRange, edits: &Edits) -> Result<()> {
        let Child { address, has_large, .. } = child;
        let page = if address.is_none() { Page::empty() } else { self.page(address, range)? };
        let has_deletions = (0..page.count()).any(|row| page.row(row).1 == Stored::Deleted);
        self.require(!has_deletions, address, "a leaf has deletions, though nothing is lost")?;
        for (rows, counted) in self.census.rows.iter_mut().zip(self.counted) {
            if counted.overlaps(range) {
                *rows += page.rows_within(counted).len() as u64;
                for (key, value) in edits.iter().filter(|(key, _)| counted.contains(key)) {
                    *rows += u64::from(value != Stored::Deleted);
                    *rows -= u64::from(page.search(key).is_ok());
                }
            }
        }
        for Large { address: block, len } in page.large_values() {
            self.require(has_large, address, "a leaf's large values are unknown to its parent")?;
            let found = self.read(block, len)?.len();
            self.require(found == len, block, "a large value has the wrong length")?;
        }
        Ok(())
    }
}

/// Does the work of [`Tree::verify`](crate::Tree::verify).
pub(crate) fn verify_checkpoint(storage: &Storage, counted: &[KeyRange]) -> Result<Census> {
    let mut audit = storage.blocks().audit()?;
    let root = Child::root_of(&audit.manifest());
    if let Some(loss) = audit_losses(storage, &mut audit)?.lost.first() {
        return Err(storage.lost(loss));
    }
    let census = Census { rows: vec![0; counted.len()], ..Census::default() };
    let mut check = Check { storage, audit, counted, census };
    if !root.address.is_none() {
        check.inner(root, TOP, &KeyRange::all())?;
    }
    let (used_bytes, free_bytes) = check.audit.finish()?;
    Ok(Census { used_bytes, free_bytes, ..check.census })
}
