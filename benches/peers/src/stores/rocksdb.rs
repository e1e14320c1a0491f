//! RocksDB, through its C interface: LZ4, a 10-bit Bloom filter, compacted after the load.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{null, null_mut};
use std::slice::from_raw_parts;

use super::{CheckRow, Client, Settings, Store, c_path};

type Handle = *mut c_void;
type Failure = *mut c_char;

#[link(name = "rocksdb")]
unsafe extern "C" {
    safe fn rocksdb_options_create() -> Handle;
    safe fn rocksdb_readoptions_create() -> Handle;
    safe fn rocksdb_writeoptions_create() -> Handle;
    safe fn rocksdb_flushoptions_create() -> Handle;
    fn rocksdb_get_options_from_string(
        base: Handle,
        text: *const c_char,
        new: Handle,
        failure: &mut Failure,
    );
    fn rocksdb_writeoptions_set_sync(options: Handle, sync: u8);
    fn rocksdb_options_destroy(options: Handle);
    fn rocksdb_open(options: Handle, path: *const c_char, failure: &mut Failure) -> Handle;
    fn rocksdb_close(db: Handle);
    fn rocksdb_flush(db: Handle, options: Handle, failure: &mut Failure);
    fn rocksdb_compact_range(
        db: Handle,
        start: *const u8,
        start_len: usize,
        end: *const u8,
        end_len: usize,
    );
    fn rocksdb_put(
        db: Handle,
        options: Handle,
        key: *const u8,
        key_len: usize,
        value: *const u8,
        value_len: usize,
        failure: &mut Failure,
    );
    fn rocksdb_get_pinned(
        db: Handle,
        options: Handle,
        key: *const u8,
        key_len: usize,
        failure: &mut Failure,
    ) -> Handle;
    fn rocksdb_pinnableslice_value(slice: Handle, len: &mut usize) -> *const u8;
    fn rocksdb_pinnableslice_destroy(slice: Handle);
    fn rocksdb_create_iterator(db: Handle, options: Handle) -> Handle;
    fn rocksdb_iter_seek(iterator: Handle, key: *const u8, key_len: usize);
    fn rocksdb_iter_valid(iterator: Handle) -> u8;
    fn rocksdb_iter_next(iterator: Handle);
    fn rocksdb_iter_key(iterator: Handle, len: &mut usize) -> *const u8;
    fn rocksdb_iter_value(iterator: Handle, len: &mut usize) -> *const u8;
    fn rocksdb_iter_destroy(iterator: Handle);
}

fn checked<R>(call: impl FnOnce(&mut Failure) -> R) -> R {
    let mut failure = null_mut();
    let result = call(&mut failure);
    // SAFETY: a failure is a C string.
    assert!(failure.is_null(), "RocksDB failed: {:?}", unsafe { CStr::from_ptr(failure) });
    result
}

/// The three small option objects are never freed.
pub struct RocksDb {
    db: Handle,
    read: Handle,
    write: Handle,
    flush: Handle,
}

// SAFETY: a database may be shared by threads, and its options are only read.
unsafe impl Sync for RocksDb {}

pub fn open(&Settings { dir, cache, direct, sync, small, tier, .. }: &Settings) -> RocksDb {
    // Two write buffers take a quarter of the memory, or half of a small one.
    let buffer = if small { cache / 4 } else { cache / 8 };
    // It has no tier, and gets that memory as block cache instead.
    let blocks = cache - 2 * buffer + tier.map_or(0, |(_, size)| size);
    let levels = match small {
        true => format!(
            "target_file_size_base={buffer};max_bytes_for_level_base={cache};\
             level_compaction_dynamic_level_bytes=true;compaction_readahead_size=2097152;"
        ),
        false => String::new(),
    };
    let text = format!(
        "create_if_missing=true;compression=kLZ4Compression;write_buffer_size={buffer};{levels}\
         use_direct_reads={direct};use_direct_io_for_flush_and_compaction={direct};\
         block_based_table_factory={{block_cache={blocks};filter_policy=bloomfilter:10:false}}"
    );
    let (text, options, write) =
        (CString::new(text).unwrap(), rocksdb_options_create(), rocksdb_writeoptions_create());
    // SAFETY: the handles are fresh, the strings outlive the calls, and an open copies its options.
    let db = unsafe {
        checked(|failure| {
            rocksdb_get_options_from_string(options, text.as_ptr(), options, failure)
        });
        rocksdb_writeoptions_set_sync(write, sync.into());
        let db = checked(|failure| rocksdb_open(options, c_path(dir).as_ptr(), failure));
        rocksdb_options_destroy(options);
        db
    };
    RocksDb { db, read: rocksdb_readoptions_create(), write, flush: rocksdb_flushoptions_create() }
}

impl Store for RocksDb {
    fn client(&self) -> Box<dyn Client + '_> {
        Box::new(self)
    }

    fn checkpoint(&self) {
        // SAFETY: the database is open.
        checked(|failure| unsafe { rocksdb_flush(self.db, self.flush, failure) });
    }

    fn settle(&self) {
        // SAFETY: the database is open, and null bounds stand for all keys.
        unsafe { rocksdb_compact_range(self.db, null(), 0, null(), 0) }
    }
}

impl Drop for RocksDb {
    fn drop(&mut self) {
        // SAFETY: every client borrows the store, so none is left.
        unsafe { rocksdb_close(self.db) }
    }
}

impl Client for &RocksDb {
    fn get(&mut self, key: &[u8], check: &dyn Fn(&[u8])) {
        let mut len = 0;
        // SAFETY: the value is used before the slice that pins it is destroyed.
        unsafe {
            let slice = checked(|failure| {
                rocksdb_get_pinned(self.db, self.read, key.as_ptr(), key.len(), failure)
            });
            assert!(!slice.is_null(), "a key is missing");
            let value = rocksdb_pinnableslice_value(slice, &mut len);
            check(from_raw_parts(value, len));
            rocksdb_pinnableslice_destroy(slice);
        }
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        // SAFETY: the database is open, and copies the slices.
        checked(|failure| unsafe {
            rocksdb_put(
                self.db,
                self.write,
                key.as_ptr(),
                key.len(),
                value.as_ptr(),
                value.len(),
                failure,
            )
        });
    }

    fn scan(&mut self, start: &[u8], rows: usize, check: CheckRow) -> usize {
        let (mut key_len, mut value_len, mut found) = (0, 0, 0);
        // SAFETY: each row is used while the iterator is valid, and before it moves.
        unsafe {
            let iterator = rocksdb_create_iterator(self.db, self.read);
            rocksdb_iter_seek(iterator, start.as_ptr(), start.len());
            while found < rows && rocksdb_iter_valid(iterator) != 0 {
                let (key, value) = (
                    rocksdb_iter_key(iterator, &mut key_len),
                    rocksdb_iter_value(iterator, &mut value_len),
                );
                check(from_raw_parts(key, key_len), from_raw_parts(value, value_len));
                found += 1;
                if found < rows {
                    rocksdb_iter_next(iterator);
                }
            }
            rocksdb_iter_destroy(iterator);
        }
        found
    }
}
