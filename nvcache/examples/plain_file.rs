//! Puts a tier in front of a plain file of pages, then restarts it warm.

use std::error::Error;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use nvcache::{Backing, Cache, Key, Tier};

const PAGE: usize = 4096;
const PAGES: u64 = 4096;

/// A file that never changes, so its id and a page's number name that page's bytes for ever.
/// A store that rewrites pages gives each version a new key, and calls `notify_write` for the new
/// one and `invalidate` for the old.
struct CachedFile<'a> {
    id: u64,
    file: &'a File,
    cache: Cache,
}

impl CachedFile<'_> {
    fn read(&self, number: u64, page: &mut [u8; PAGE]) -> io::Result<()> {
        let key = Key(u128::from(self.id) << 64 | u128::from(number));
        if !self.cache.lookup(key, page) {
            self.file.read_exact_at(page, number * PAGE as u64)?;
            self.cache.admit(key, page);
        }
        Ok(())
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let dir = tempfile::tempdir()?;
    let file = File::create_new(dir.path().join("data"))?;
    for number in 0..PAGES {
        file.write_all_at(&[number as u8; PAGE], number * PAGE as u64)?;
    }
    // A real store would draw the id when it creates the file, and keep it there.
    let id = rand::random();
    let tier = Tier::new(dir.path().join("tier"), 8 << 20);

    for start in ["cold", "warm"] {
        // `Direct` turns off the bypass for data that fits the OS cache, as this file does.
        let cached = CachedFile { id, file: &file, cache: tier.open(Backing::Direct)? };
        // Old blocks come back in the background. Waiting for them only makes the point clearer.
        cached.cache.settle();

        let mut page = [0; PAGE];
        for _ in 0..3000 {
            let number = (PAGES as f64).powf(rand::random()) as u64 - 1;
            cached.read(number, &mut page)?;
            assert_eq!(page, [number as u8; PAGE]);
        }
        cached.cache.settle();

        let stats = cached.cache.stats();
        let (restored, hits) = (stats.blocks_restored, 100.0 * stats.hit_ratio());
        println!("{start} start: {restored} pages restored, {hits:.0}% of reads from the tier");
    }
    Ok(())
}
