//! Microsoft's bf-tree. It has no log, and takes no checkpoints here, so it cannot be reopened.

use bf_tree::{BfTree, Config, LeafInsertResult, LeafReadResult, ScanReturnField, StorageBackend};

use super::{CheckRow, Client, Settings, Store};

const LONGEST_KEY: usize = 64;

pub fn open(settings: &Settings) -> BfTree {
    let mut config = Config::new(settings.dir.join("bf-tree"), settings.cache as usize);
    config.cb_max_key_len(LONGEST_KEY).cb_max_record_size(1536);
    if settings.direct {
        config.storage_backend(StorageBackend::StdDirect);
    }
    BfTree::with_config(config, None).unwrap()
}

impl Store for BfTree {
    fn client(&self) -> Box<dyn Client + '_> {
        Box::new(Reader { tree: self, buffer: [0; 2048] })
    }

    fn checkpoint(&self) {}
}

struct Reader<'a> {
    tree: &'a BfTree,
    buffer: [u8; 2048],
}

impl Client for Reader<'_> {
    fn get(&mut self, key: &[u8], check: &dyn Fn(&[u8])) {
        let LeafReadResult::Found(len) = self.tree.read(key, &mut self.buffer) else {
            panic!("a key is missing")
        };
        check(&self.buffer[..len as usize]);
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        assert_eq!(self.tree.insert(key, value), LeafInsertResult::Success);
    }

    fn scan(&mut self, start: &[u8], rows: usize, check: CheckRow) -> usize {
        let (mut scan, mut found) =
            (self.tree.scan_with_count(start, rows, ScanReturnField::KeyAndValue).unwrap(), 0);
        while let Some((key_len, value_len)) = scan.next(&mut self.buffer) {
            check(&self.buffer[..key_len], &self.buffer[key_len..][..value_len]);
            found += 1;
        }
        found
    }
}
