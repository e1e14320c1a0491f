//! Checks a checkpoint as it is in the file, past both caches.

use tierstone_blockmgr::{Address, Audit, Result};

use crate::cache::Storage;
use crate::page::{Child, KeyRange, Large, MAX_PAGE_LEN, Page, Stored, TOP, narrow};

/// What a check found to be sound.
#[derive(Debug, Default)]
pub struct Census {
    /// Rows in each range that was asked for.
    pub rows: Vec<u64>,
    /// Pages and large values.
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

    fn inner(&mut self, address: Address, parent_level: u8, range: &KeyRange) -> Result<()> {
        let bytes = self.read(address, MAX_PAGE_LEN)?;
        let image = self.storage.decode_inner(address, &bytes, parent_level)?;
        self.keys(&image.keys, address, range)?;
        for (i, &child) in image.children.iter().enumerate() {
            let mut range = range.clone();
            narrow(&image.keys, i, &mut range);
            match image.level {
                1 if child.address.is_none() => {}
                1 => self.leaf(child, &range)?,
                level => self.inner(child.address, level, &range)?,
            }
        }
        Ok(())
    }

    fn leaf(&mut self, Child { address, has_large }: Child, range: &KeyRange) -> Result<()> {
        let bytes = self.read(address, MAX_PAGE_LEN)?;
        let page = self.storage.decode_leaf(address, bytes[..].into())?;
        self.keys(&page, address, range)?;
        for (rows, counted) in self.census.rows.iter_mut().zip(self.counted) {
            *rows += (page.lower_bound(&counted.end) - page.lower_bound(&counted.start)) as u64;
        }
        for i in 0..page.count() {
            if let Stored::Large(large) = page.row(i).1 {
                self.require(
                    has_large,
                    address,
                    "a leaf's large values are unknown to its parent",
                )?;
                let Large { address, len } = Large::decode(large);
                let found = self.read(address, len)?.len();
                self.require(found == len, address, "a large value has the wrong length")?;
            }
        }
        Ok(())
    }
}

/// Does the work of [`Tree::verify`](crate::Tree::verify).
pub(crate) fn verify_checkpoint(storage: &Storage, counted: &[KeyRange]) -> Result<Census> {
    let audit = storage.blocks().audit()?;
    let root = audit.root();
    let census = Census { rows: vec![0; counted.len()], ..Census::default() };
    let mut check = Check { storage, audit, counted, census };
    if !root.is_none() {
        check.inner(root, TOP, &KeyRange::all())?;
    }
    let (used_bytes, free_bytes) = check.audit.finish()?;
    Ok(Census { used_bytes, free_bytes, ..check.census })
}
