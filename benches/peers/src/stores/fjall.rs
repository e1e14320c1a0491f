//! fjall.

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{CheckRow, Client, Settings, Store};

pub struct Fjall {
    rows: Keyspace,
    db: Database,
    sync: bool,
}

pub fn open(settings: &Settings) -> Fjall {
    let db = Database::builder(settings.dir).cache_size(settings.cache).open().unwrap();
    Fjall {
        rows: db.keyspace("rows", KeyspaceCreateOptions::default).unwrap(),
        db,
        sync: settings.sync,
    }
}

impl Store for Fjall {
    fn client(&self) -> Box<dyn Client + '_> {
        Box::new(self)
    }

    fn checkpoint(&self) {
        self.db.persist(PersistMode::SyncData).unwrap();
    }

    fn settle(&self) {
        self.rows.rotate_memtable_and_wait().and_then(|()| self.rows.major_compact()).unwrap();
    }
}

impl Client for &Fjall {
    fn get(&mut self, key: &[u8], check: &dyn Fn(&[u8])) {
        check(&self.rows.get(key).unwrap().unwrap());
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.rows.insert(key, value).unwrap();
        if self.sync {
            self.checkpoint();
        }
    }

    fn scan(&mut self, start: &[u8], rows: usize, check: CheckRow) -> usize {
        let rows = self.rows.range(start..).take(rows).map(|row| row.into_inner().unwrap());
        rows.inspect(|(key, value)| check(key, value)).count()
    }
}
