//! Tierstone, on its defaults, but that an SSD tier's writes have no limit.

use tierstone::{Db, Durability, Options, Tier, Transaction};

use super::{CheckRow, Client, Settings, Store, Writer};

pub fn open(settings: &Settings) -> Db {
    let mut options = Options::new().cache_size(settings.cache).direct_io(settings.direct);
    if settings.sync {
        options = options.durability(Durability::Sync);
    }
    if !settings.logged {
        options = options.durability(Durability::Checkpoint);
    }
    if let Some((dir, size)) = settings.tier {
        options = options.tier(Tier::new(dir.join("tier"), size).bytes_per_day(u64::MAX));
    }
    options.open(settings.dir).unwrap()
}

impl Store for Db {
    fn client(&self) -> Box<dyn Client + '_> {
        Box::new(self)
    }

    fn checkpoint(&self) {
        Db::checkpoint(self).unwrap();
    }

    fn transaction(&self, work: &mut dyn FnMut(&mut dyn Writer)) {
        let mut writer = (self.begin(), self);
        work(&mut writer);
        writer.0.commit().unwrap();
    }
}

impl Writer for (Transaction, &Db) {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.0.put(self.1, key, value).unwrap();
    }

    fn take(&mut self, last: bool) -> usize {
        let (txn, db) = self;
        #[cfg(not(feature = "released"))]
        let row = if last { txn.last(db) } else { txn.first(db) };
        #[cfg(feature = "released")]
        let row = if last { txn.scan(db, ..).next_back() } else { txn.scan(db, ..).next() };
        #[cfg(feature = "released")]
        let row = row.transpose();
        let (key, value) = row.unwrap().unwrap();
        txn.delete(db, key).unwrap();
        value.len()
    }
}

impl Client for &Db {
    fn get(&mut self, key: &[u8], check: &dyn Fn(&[u8])) {
        self.get_with(key, check).unwrap().unwrap();
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        tierstone::Table::put(self, key, value).unwrap();
    }

    fn scan(&mut self, start: &[u8], rows: usize, check: CheckRow) -> usize {
        let mut scan = tierstone::Table::scan(self, start..);
        (0..rows)
            .map_while(|_| {
                scan.next_ref().map(Result::unwrap).map(|(key, value)| check(key, value))
            })
            .count()
    }
}
