//! The compression and the page size that a data file records, and who follows them.

use tierstone::{Compression, Db, Options};
use tierstone_tests::data::key;
use tierstone_tests::sim::Sim;

use crate::fixture::{DATA_FILE, DIR, small};

fn write(sim: &Sim, options: Options) {
    let db = sim.options(options).open(DIR).unwrap();
    (0..3000).for_each(|n| db.put(key(n), format!("{:?}", [n * n, n * 31, n / 7])).unwrap());
    db.compact().and_then(|()| db.close()).unwrap();
}

fn zstd() -> Options {
    small().compression(Compression::Zstd(9)).page_size(32 << 10)
}

/// The size of the copy that `copy` makes.
fn size_of(
    sim: &Sim,
    options: Options,
    copy: impl FnOnce(&Db, &str) -> tierstone::Result<()>,
) -> usize {
    let sim = sim.fork(0);
    copy(&sim.options(options).open(DIR).unwrap(), "/copy").unwrap();
    sim.files("/copy")[DATA_FILE].len()
}

fn backup_size(sim: &Sim, options: Options) -> usize {
    size_of(sim, options, |db, to| db.backup(to))
}

#[test]
fn a_backup_of_a_read_only_open_is_stored_like_the_original_unless_told() {
    let sim = Sim::new(0);
    write(&sim, zstd());
    let (kept, default) = (backup_size(&sim, zstd()), backup_size(&sim, small()));
    assert!(kept < default * 3 / 4);
    // An open that changes no row does not count.
    sim.options(small()).open(DIR).unwrap().close().unwrap();
    let read_only = || small().read_only(true);
    assert_eq!(backup_size(&sim, read_only()), kept);
    assert_eq!(backup_size(&sim, small().keep_settings(true)), kept);
    let told = read_only().compression(Compression::Lz4).page_size(8 << 10);
    assert_eq!(backup_size(&sim, told), default);
    for (keep, size) in [(true, kept), (false, default)] {
        let options = small().keep_settings(keep);
        assert_eq!(size_of(&sim, read_only(), |db, to| db.backup_with(to, &options)), size);
    }

    write(&sim, small().keep_settings(true));
    assert_eq!(backup_size(&sim, read_only()), kept);
    write(&sim, small());
    assert_eq!(backup_size(&sim, read_only()), default);
}

#[test]
fn the_record_leaves_the_format_at_1_and_without_it_zstd_is_told_from_the_blocks() {
    for compression in [Compression::Zstd(3), Compression::Lz4] {
        let sim = Sim::new(0);
        write(&sim, small().compression(compression));
        let expected = backup_size(&sim, small().compression(compression));
        let mut data = sim.files(DIR)[DATA_FILE].clone();
        for header in data.chunks_mut(4096).take(2) {
            assert!(header[8..12] == 1u32.to_le_bytes() && header[185] != 0);
            header[185..194].fill(0);
            let checksum = crc32fast::hash(&header[..508]);
            header[508..512].copy_from_slice(&checksum.to_le_bytes());
        }
        sim.tamper(DIR, DATA_FILE, Some(data));
        assert_eq!(backup_size(&sim, small().read_only(true)), expected);
    }
}
