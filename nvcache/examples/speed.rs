//! Measures how fast a tier fills, answers and restarts, beside a plain copy and checksum.
//!
//! `cargo run --release -p nvcache --example speed -- DIRECTORY`

use std::error::Error;
use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use nvcache::{Admission, Backing, Key, Tier};

const SIZE: u64 = 1 << 30;
const BLOCK: usize = 3000;
const BLOCKS: u64 = 330_000;
const THREADS: u64 = 2;

fn main() -> Result<(), Box<dyn Error>> {
    let parent = std::env::args().nth(1).ok_or("give a directory on the medium to measure")?;
    let dir = tempfile::tempdir_in(parent)?;
    let tier = Tier::new(dir.path().join("tier"), SIZE).admission(Admission::Always);

    let cache = tier.open(Backing::Direct)?;
    // Offers that outrun the writer are dropped, so they are repeated while that helps.
    let start = Instant::now();
    let mut cached = None;
    while cached.replace(cache.stats().blocks) != cached {
        for_each_block(|id, block| cache.admit(Key(id.into()), block));
        cache.settle();
    }
    println!("filled in {:.1?}", start.elapsed());
    measure("lookup", |id, block| _ = cache.lookup(Key(scatter(id).into()), block));
    let stats = cache.stats();
    let (hits, index) = (100.0 * stats.hit_ratio(), stats.index_bytes / stats.blocks.max(1));
    println!("{hits:.1}% hits, {index} index bytes a block");
    drop(cache);

    let start = Instant::now();
    let cache = tier.open(Backing::Direct)?;
    let opened = start.elapsed();
    cache.settle();
    println!("reopened in {opened:.1?}, warm in {:.1?}", start.elapsed());

    let plain = vec![1; BLOCKS as usize * BLOCK];
    measure("memcpy and CRC-32", |id, block| {
        block.copy_from_slice(&plain[scatter(id) as usize * BLOCK..][..BLOCK]);
        black_box(crc32fast::hash(block));
    });
    Ok(())
}

/// Prints the time that a thread takes for one call, in the best of five rounds.
fn measure(name: &str, call: impl Fn(u64, &mut [u8]) + Sync) {
    let best = (0..5).map(|_| for_each_block(&call)).min().unwrap_or_default();
    println!("{name}: {:.2?}", best / (BLOCKS / THREADS) as u32);
}

fn for_each_block(call: impl Fn(u64, &mut [u8]) + Sync) -> Duration {
    let start = Instant::now();
    thread::scope(|scope| {
        for first in 0..THREADS {
            let (call, mut block) = (&call, [7; BLOCK]);
            let ids = (first..BLOCKS).step_by(THREADS as usize);
            scope.spawn(move || ids.for_each(|id| call(id, &mut block)));
        }
    });
    start.elapsed()
}

/// A permutation of the ids that defeats prefetching.
fn scatter(id: u64) -> u64 {
    id * 104_729 % BLOCKS
}
