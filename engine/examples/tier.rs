//! Reads data far larger than the cache through a tier, which stays warm across a reopening:
//! `cargo run --release -p tierstone --example tier [DIRECTORY_FOR_THE_TIER]`.

use tierstone::{Db, Options, Result, Tier};

const ROWS: u32 = 20_000;

/// Reads every row in a scattered order, and says where the blocks came from.
fn read_all(db: &Db, occasion: &str) -> Result<()> {
    let before = db.stats();
    for n in 0..ROWS {
        assert!(db.get((n * 7919 % ROWS).to_be_bytes())?.is_some());
    }
    let after = db.stats();
    let (tier, file) =
        (after.tier.hits - before.tier.hits, after.io.blocks_read - before.io.blocks_read);
    println!("{occasion}: {tier} blocks from the tier, {file} from the data file");
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let medium = std::env::args_os().nth(1).map_or_else(tempfile::tempdir, tempfile::tempdir_in)?;

    // A tier stays out of the way of data that the operating system can cache, as it can this.
    // Real data is larger, or is opened with `direct_io(true)`.
    let tier = Tier::new(medium.path().join("tier"), 64 << 20).os_cache_size(0);
    let options = Options::new().cache_size(1 << 20).tier(tier);

    let db = options.open(dir.path())?;
    db.bulk_load((0..ROWS).map(|n| (n.to_be_bytes(), n.to_string().repeat(200))))?;
    read_all(&db, "cold")?;
    read_all(&db, "warm")?;
    db.close()?;

    let db = options.open(dir.path())?;
    read_all(&db, "reopened")?;
    Ok(db.close()?)
}
