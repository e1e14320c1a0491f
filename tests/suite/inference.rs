//! Programs leave types for the compiler to infer, so a new trait impl can break their build.

use std::thread;

use crate::fixture::{TestDb, small};

/// A `From` impl on `tierstone::Error`, even a hidden one, makes each of these ambiguous.
#[test]
fn the_error_type_of_a_closure_that_uses_the_question_mark_is_inferred() -> tierstone::Result<()> {
    let db = TestDb::with(small());
    db.try_transact(|txn| {
        txn.put(&db, "a", "1")?;
        Ok(())
    })?;
    let table = db.default_table();
    let writer = thread::spawn(move || {
        table.put("b", "2")?;
        Ok(())
    });
    writer.join().unwrap()?;
    assert_eq!(db.scan(..).count(), 2);
    Ok(())
}
