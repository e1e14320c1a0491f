//! One file: what reads show, what the disk surely has, and what it may have.

use std::collections::BTreeMap;

use fastrand::Rng;

const SECTOR: usize = 512;

#[derive(Clone, Default)]
pub(super) struct Inode {
    pub cached: Vec<u8>,
    durable: Vec<u8>,
    /// Every content that each sector has had since the last sync.
    dirty: BTreeMap<usize, Vec<[u8; SECTOR]>>,
    /// Every size that it has had since the last sync.
    sizes: Vec<usize>,
}

fn sector_of(bytes: &[u8], sector: usize) -> [u8; SECTOR] {
    let mut content = [0; SECTOR];
    let part = bytes.get(sector * SECTOR..).unwrap_or_default();
    let len = part.len().min(SECTOR);
    content[..len].copy_from_slice(&part[..len]);
    content
}

fn put_sector(bytes: &mut [u8], sector: usize, content: &[u8; SECTOR]) {
    if let Some(part) = bytes.get_mut(sector * SECTOR..) {
        let len = part.len().min(SECTOR);
        part[..len].copy_from_slice(&content[..len]);
    }
}

impl Inode {
    pub fn durable(bytes: Vec<u8>) -> Self {
        Self { durable: bytes.clone(), cached: bytes, ..Self::default() }
    }

    fn soil(&mut self, from: usize, to: usize) {
        for sector in from / SECTOR..to.div_ceil(SECTOR) {
            self.dirty.entry(sector).or_default().push(sector_of(&self.cached, sector));
        }
    }

    pub fn write(&mut self, bytes: &[u8], offset: usize) {
        let end = offset + bytes.len();
        if end > self.cached.len() && !bytes.is_empty() {
            self.resize(end);
        }
        if !bytes.is_empty() {
            self.cached[offset..end].copy_from_slice(bytes);
            self.soil(offset, end);
        }
    }

    pub fn resize(&mut self, size: usize) {
        let before = self.cached.len();
        // What is cut off reads as zeros if the file grows again.
        let written = |&sector: &usize| sector_of(&self.cached, sector) != [0; SECTOR];
        let cut: Vec<_> = (size / SECTOR..before.div_ceil(SECTOR)).filter(written).collect();
        self.cached.resize(size, 0);
        for sector in cut.into_iter().filter(|_| size < before) {
            self.soil(sector * SECTOR, sector * SECTOR + 1);
        }
        self.sizes.push(size);
    }

    pub fn sync(&mut self) {
        self.sizes.clear();
        self.durable.resize(self.cached.len(), 0);
        for (sector, versions) in std::mem::take(&mut self.dirty) {
            put_sector(&mut self.durable, sector, versions.last().expect("a dirty sector has one"));
        }
    }

    /// Each dirty sector ends up with one of its contents, the old one included.
    fn settle_sectors(&mut self, rng: &mut Rng) {
        // Nothing written, everything written, or a mixture that leans either way.
        let survival = [0.0, 1.0, 0.1, 0.5, 0.9, 0.99][rng.usize(..6)];
        for (sector, versions) in std::mem::take(&mut self.dirty) {
            let version = match rng.f64() < survival {
                true => versions.last(),
                false => versions.get(rng.usize(..2 * versions.len())).filter(|_| survival > 0.0),
            };
            if let Some(content) = version {
                put_sector(&mut self.durable, sector, content);
            }
        }
    }

    /// As on Linux: the sectors count as clean, whether or not they were written.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        self.settle_sectors(rng);
    }

    pub fn lose_power(&mut self, rng: &mut Rng) {
        if let Some(&size) = self.sizes.get(rng.usize(..=self.sizes.len())) {
            self.durable.resize(size, 0);
        }
        self.settle_sectors(rng);
        self.sizes.clear();
        self.cached.clone_from(&self.durable);
    }
}
