//! The numbers by which Java names databases and tables.
//!
//! A number is never used twice. One that is not open is a bug in the caller and panics, which Java
//! sees as an exception; a stale pointer would have corrupted the JVM.

use std::collections::BTreeMap;

use jni::sys::jlong;
use parking_lot::RwLock;
use tierstone::{Db, Table};

struct Handles {
    last: jlong,
    databases: BTreeMap<jlong, Db>,
    /// Each with the handle of its database.
    tables: BTreeMap<jlong, (jlong, Table)>,
}

static HANDLES: RwLock<Handles> =
    RwLock::new(Handles { last: 0, databases: BTreeMap::new(), tables: BTreeMap::new() });

impl Handles {
    fn next(&mut self) -> jlong {
        self.last += 1;
        self.last
    }
}

pub fn add_database(db: Db) -> jlong {
    let mut handles = HANDLES.write();
    let handle = handles.next();
    handles.databases.insert(handle, db);
    handle
}

pub fn database(handle: jlong) -> Db {
    HANDLES.read().databases.get(&handle).expect("the database is not open").clone()
}

pub fn remove_database(handle: jlong) -> Db {
    let mut handles = HANDLES.write();
    handles.tables.retain(|_, (database, _)| *database != handle);
    handles.databases.remove(&handle).expect("the database is not open")
}

pub fn add_table(database: jlong, table: Table) -> jlong {
    let mut handles = HANDLES.write();
    let handle = handles.next();
    handles.tables.insert(handle, (database, table));
    handle
}

pub fn table(handle: jlong) -> Table {
    HANDLES.read().tables.get(&handle).expect("the table is not open").1.clone()
}
