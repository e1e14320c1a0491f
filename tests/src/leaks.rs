//! Whether closing gives back every descriptor and thread, and all disk but the data's.

use std::path::Path;
use std::time::Duration;

use tierstone::Db;

use crate::data::{key, noise};
use crate::files;

/// Opens, writes to and drops a database 300 times, in a process where nothing else runs.
pub fn reopen(dir: &Path) {
    let count = |what| std::fs::read_dir(format!("/proc/self/{what}")).map_or(0, Iterator::count);
    let before = (count("fd"), count("task"));
    for round in 0..300 {
        Db::open(dir).unwrap().put(key(round), noise(round, 100)).unwrap();
    }
    // A joined thread may take a moment to leave `/proc`.
    for _ in (0..1000).take_while(|_| count("task") > before.1) {
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!((count("fd"), count("task")), before, "descriptors or threads have leaked");
    println!("{} KiB on disk", files::size(dir) >> 10);
    assert!(files::size(dir) < 2 << 20);
    let db = Db::open(dir).unwrap();
    assert!((0..300).all(|round| db.get(key(round)).unwrap().unwrap() == noise(round, 100)));
    assert_eq!(db.verify().unwrap().rows, 300);
}
