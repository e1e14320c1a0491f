//! What a release has stored opens, whole, for ever.

use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tierstone::{Db, Error, Result};
use tierstone_blockmgr::FORMAT_VERSION;
use tierstone_tests::specimens::{Contents, SPECIMENS, Specimen, contents};

use crate::fixture::{DATA_FILE, assert_fails, copy_files, files, find};

/// Each format, with a CRC of all its fixtures. Rows are only ever added.
const FORMATS: [(u32, u32); 2] = [(1, 0xaf1a_7d7f), (2, 0x7be8_9101)];

fn fixture(format: u32, specimen: &Specimen) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/{format}/{}", specimen.name))
}

fn copies() -> impl Iterator<Item = (&'static Specimen, TempDir)> {
    let copy = |format, specimen| {
        let dir = tempfile::tempdir().unwrap();
        copy_files(&fixture(format, specimen), dir.path());
        (specimen, dir)
    };
    FORMATS.iter().flat_map(move |&(format, _)| SPECIMENS.iter().map(move |s| copy(format, s)))
}

fn read_all(db: &Db) -> Result<Contents> {
    let rows = |name: &str| -> Result<_> {
        let table = db.open_table(name)?;
        let check = |row: Result<(tierstone::Bytes, tierstone::Bytes)>| {
            let (key, value) = row?;
            assert_eq!(table.get(&key)?.as_ref(), Some(&value));
            Ok((key.into(), value.into()))
        };
        table.scan(..).map(check).collect()
    };
    db.tables()?.into_iter().map(|name| Ok((name.clone(), rows(&name)?))).collect()
}

#[test]
fn the_fixtures_are_as_they_were_checked_in_and_the_present_format_has_some() {
    for (format, expected) in FORMATS {
        let mut crc = crc32fast::Hasher::new();
        for specimen in &SPECIMENS {
            let files = files(&fixture(format, specimen));
            assert_eq!(files.keys().any(|name| name.ends_with(".log")), specimen.killed);
            files.values().for_each(|bytes| crc.update(bytes));
        }
        assert_eq!(crc.finalize(), expected, "the fixtures of format {format} have changed");
    }
    assert_eq!(FORMATS[FORMATS.len() - 1].0, FORMAT_VERSION);
}

#[test]
fn the_fixtures_of_format_2_have_spills() {
    for specimen in &SPECIMENS {
        let db = specimen.options().read_only(true).open(fixture(2, specimen)).unwrap();
        assert!(db.stats().space.spilled_bytes > 0, "{}", specimen.name);
    }
}

#[test]
fn every_fixture_opens_read_only_with_all_its_contents_and_stays_untouched() {
    for (specimen, dir) in copies() {
        let before = files(dir.path());
        let db = specimen.options().read_only(true).open(dir.path()).unwrap();
        assert!(read_all(&db).unwrap() == contents(), "{}", specimen.name);
        db.verify().unwrap();
        db.close().unwrap();
        assert!(files(dir.path()) == before, "{}", specimen.name);
    }
}

#[test]
fn every_fixture_takes_new_tables_and_rows_and_keeps_its_own() {
    for (specimen, dir) in copies() {
        let mut expected = contents();
        let db = specimen.options().open(dir.path()).unwrap();
        for name in ["default", "large", "unfinished", "added"] {
            db.table(name).unwrap().put("row 00001", name).unwrap();
            expected.entry(name.into()).or_default().insert("row 00001".into(), name.into());
        }
        db.compact().unwrap();
        db.close().unwrap();
        let db = specimen.options().open(dir.path()).unwrap();
        assert!(read_all(&db).unwrap() == expected, "{}", specimen.name);
        db.verify().unwrap();
    }
}

#[test]
fn the_comparison_notices_a_changed_byte_and_a_record_that_is_not_replayed() {
    for (specimen, dir) in copies().filter(|(specimen, _)| specimen.name == "plain") {
        let mut bytes = files(dir.path()).remove(DATA_FILE).unwrap();
        while let Some(at) = find(&bytes, b"the empty key") {
            bytes[at] ^= 1;
        }
        std::fs::write(dir.path().join(DATA_FILE), bytes).unwrap();
        let db = specimen.options().open(dir.path());
        assert_fails!(db.and_then(|db| read_all(&db)), Error::Corrupt { .. });
    }
    for (specimen, dir) in copies().filter(|(specimen, _)| specimen.killed) {
        for (name, mut bytes) in files(dir.path()).into_iter().filter(|(n, _)| n != DATA_FILE) {
            bytes[40..].fill(0);
            std::fs::write(dir.path().join(name), bytes).unwrap();
        }
        assert!(read_all(&specimen.options().open(dir.path()).unwrap()).unwrap() != contents());
    }
}

#[test]
fn a_newer_format_is_refused_untouched_even_if_only_one_header_has_it() {
    for headers in [&[0][..], &[4096], &[0, 4096]] {
        for (specimen, dir) in copies() {
            let mut bytes = files(dir.path()).remove(DATA_FILE).unwrap();
            for &at in headers {
                let (header, crc) = bytes[at..at + 512].split_at_mut(508);
                header[8..12].copy_from_slice(&(FORMAT_VERSION + 1).to_le_bytes());
                crc.copy_from_slice(&crc32fast::hash(header).to_le_bytes());
            }
            std::fs::write(dir.path().join(DATA_FILE), bytes).unwrap();
            let before = files(dir.path());
            for read_only in [false, true] {
                let opened = specimen.options().read_only(read_only).open(dir.path());
                let message = assert_fails!(opened, Error::NewerFormat { .. });
                assert!(message.contains("upgrade"), "{message}");
            }
            assert!(files(dir.path()) == before, "{}", specimen.name);
        }
    }
}
