//! The inner loops, one at a time. Their data fits the processor's cache, so these are floors.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::Criterion;
use nvcache::{Admission, Backing, Key, Medium, Tier};
use tierstone::{Durability, Options};
use tierstone_blockmgr::Compression;
use tierstone_blockmgr::decoders::Codec;
use tierstone_btree::decoders::{Page, Stored};

/// Sorted rows of 24-byte keys, and 128-byte values that LZ4 halves. Fifty fill a page.
fn rows(count: usize) -> Vec<(String, [u8; 128])> {
    let mut rng = fastrand::Rng::with_seed(0);
    let row = |_| {
        let mut value = [0; 128];
        rng.fill(&mut value[..64]);
        (format!("user{:020}", rng.u64(..)), value)
    };
    let mut rows: Vec<_> = (0..count).map(row).collect();
    rows.sort();
    rows
}

fn pages(criterion: &mut Criterion) {
    let rows = rows(50);
    let page = Page::build(rows.iter().map(|(key, value)| (key.as_bytes(), Stored::Inline(value))));
    let mut keys = rows.iter().cycle().step_by(7);
    criterion.bench_function("page search", |b| {
        b.iter(|| page.search(keys.next().unwrap().0.as_bytes()))
    });

    for (name, compression) in [("LZ4", Compression::Lz4), ("zstd", Compression::Zstd(3))] {
        let codec = Codec::new(compression);
        let stored = codec.encode(page.bytes());
        let decode = || Page::decode(codec.decode(stored.clone(), 1 << 16).unwrap()).unwrap();
        criterion.bench_function(&format!("block decoding, {name}"), |b| b.iter(decode));
    }
}

fn writes(criterion: &mut Criterion) {
    let (dir, rows) = (tempfile::tempdir().unwrap(), rows(50_000));
    let db = Options::new().open(dir.path().join("logged")).unwrap();
    let mut next = rows.iter().cycle().step_by(7919);
    criterion.bench_function("commit", |b| {
        b.iter(|| next.next().map(|(key, value)| db.put(key, value).unwrap()))
    });
    db.close().unwrap();

    let db = Options::new()
        .durability(Durability::Checkpoint)
        .open(dir.path().join("unlogged"))
        .unwrap();
    db.bulk_load(rows.iter().map(|(key, value)| (key, value))).unwrap();
    let round = |_| {
        rows.iter().step_by(50).for_each(|(key, value)| db.put(key, value).unwrap());
        let started = Instant::now();
        db.checkpoint().unwrap();
        started.elapsed()
    };
    criterion.bench_function("reconciling 1,000 leaves, with the checkpoint's syncs", |b| {
        b.iter_custom(|rounds| (0..rounds).map(round).sum::<Duration>());
    });
}

fn tier(criterion: &mut Criterion) {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let tier = Tier::new(dir.path().join("tier"), 8 << 20)
        .medium(Medium::Memory)
        .admission(Admission::Always);
    let (cache, mut block) = (tier.open(Backing::Direct).unwrap(), [7; 4000]);
    (0..1000).for_each(|n| cache.admit(Key(n << 64), &block));
    let mut cached = (0..1000).cycle();
    criterion.bench_function("tier lookup", |b| {
        b.iter(|| assert!(cache.lookup(Key(cached.next().unwrap() << 64), black_box(&mut block))));
    });
    let mut fresh = 1000..;
    criterion.bench_function("tier admission, with eviction", |b| {
        b.iter(|| cache.admit(Key(fresh.next().unwrap() << 64), &block))
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    [pages, writes, tier].into_iter().for_each(|group| group(&mut criterion));
    criterion.final_summary();
}
