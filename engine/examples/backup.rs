//! Backs up an open database, checks the copy, and restores from it:
//! `cargo run -p tierstone --example backup`.

use tierstone::{Db, Options};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let [live, copy, restored] = ["live", "copy", "restored"].map(|name| dir.path().join(name));

    let db = Db::open(&live)?;
    db.table("letters")?.put("42", "Dear reader")?;
    db.backup(&copy)?; // Others may read and write meanwhile.
    db.drop_table("letters")?;
    db.close()?;

    // A backup is a database. Opening it read-only keeps it as it was taken.
    let backup = Options::new().read_only(true).open(&copy)?;
    println!("the backup is sound: {:?}", backup.verify()?);
    backup.backup(&restored)?;

    let db = Db::open(&restored)?;
    assert_eq!(db.open_table("letters")?.get("42")?.as_deref(), Some(&b"Dear reader"[..]));
    Ok(db.close()?)
}
