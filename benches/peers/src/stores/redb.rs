//! redb. Without a sync it promises less than the others: such a commit dies with the process.

use redb::{Database, Durability, ReadableDatabase, ReadableTable, Table, TableDefinition};

use super::{CheckRow, Client, Settings, Store, Writer};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");

pub struct Redb {
    db: Database,
    durability: Durability,
}

pub fn open(settings: &Settings) -> Redb {
    let db = Database::builder()
        .set_cache_size(settings.cache as usize)
        .create(settings.dir.join("redb"));
    Redb {
        db: db.unwrap(),
        durability: if settings.sync { Durability::Immediate } else { Durability::None },
    }
}

impl Store for Redb {
    fn client(&self) -> Box<dyn Client + '_> {
        Box::new(self)
    }

    fn checkpoint(&self) {
        self.db.begin_write().unwrap().commit().unwrap();
    }

    fn transaction(&self, work: &mut dyn FnMut(&mut dyn Writer)) {
        let mut txn = self.db.begin_write().unwrap();
        txn.set_durability(self.durability).unwrap();
        work(&mut txn.open_table(ROWS).unwrap());
        txn.commit().unwrap();
    }
}

impl Writer for Table<'_, &'static [u8], &'static [u8]> {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.insert(key, value).unwrap();
    }

    fn take(&mut self, last: bool) -> usize {
        if last { self.pop_last() } else { self.pop_first() }.unwrap().unwrap().1.value().len()
    }
}

impl Client for &Redb {
    fn get(&mut self, key: &[u8], check: &dyn Fn(&[u8])) {
        let table = self.db.begin_read().unwrap().open_table(ROWS).unwrap();
        check(table.get(key).unwrap().unwrap().value());
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        let mut txn = self.db.begin_write().unwrap();
        txn.set_durability(self.durability).unwrap();
        txn.open_table(ROWS).unwrap().insert(key, value).unwrap();
        txn.commit().unwrap();
    }

    fn scan(&mut self, start: &[u8], rows: usize, check: CheckRow) -> usize {
        let table = self.db.begin_read().unwrap().open_table(ROWS).unwrap();
        let rows = table.range(start..).unwrap().take(rows).map(Result::unwrap);
        rows.inspect(|(key, value)| check(key.value(), value.value())).count()
    }
}
