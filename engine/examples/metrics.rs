//! What a service would answer at `/metrics`: `cargo run -p tierstone --example metrics`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = tierstone::Db::open(dir.path())?;
    db.put("apple", "red")?;
    db.get("apple")?;
    print!("{}", db.metrics());
    Ok(())
}
