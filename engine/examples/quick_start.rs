//! Puts, gets, scans and deletes: `cargo run -p tierstone --example quick_start`.

use tierstone::Db;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path())?;

    for (fruit, colour) in [("apple", "red"), ("banana", "yellow"), ("cherry", "red")] {
        db.put(fruit, colour)?;
    }
    db.delete("banana")?;
    assert_eq!(db.get("banana")?, None);

    // Dropping it would close it too, but this reports a failure.
    db.close()?;

    let db = Db::open(dir.path())?;
    assert_eq!(db.get("apple")?.as_deref(), Some(&b"red"[..]));
    for row in db.scan("a".."m").rev() {
        let (fruit, colour) = row?;
        println!("{} is {}", fruit.escape_ascii(), colour.escape_ascii());
    }
    Ok(db.close()?)
}
