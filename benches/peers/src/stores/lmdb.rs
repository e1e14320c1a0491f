//! LMDB, through its C interface. Each thread renews one read transaction.

#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::ptr::null_mut;

use super::{CheckRow, Client, Settings, Store, Writer, c_path};

const NOSYNC: c_uint = 0x1_0000;
const RDONLY: c_uint = 0x2_0000;
const WRITEMAP: c_uint = 0x8_0000;
const NOTLS: c_uint = 0x20_0000;
const APPEND: c_uint = 0x2_0000;
const FIRST: c_uint = 0;
const LAST: c_uint = 6;
const NEXT: c_uint = 8;
const SET_RANGE: c_uint = 17;
const NOT_FOUND: c_int = -30798;

type Handle = *mut c_void;

#[repr(C)]
struct Val(usize, *const u8);

impl Val {
    fn of(bytes: &[u8]) -> Self {
        Self(bytes.len(), bytes.as_ptr())
    }

    /// # Safety
    ///
    /// LMDB has filled it in, in a transaction that is still active.
    unsafe fn bytes(&self) -> &[u8] {
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts(self.1, self.0) }
    }
}

#[link(name = "lmdb")]
unsafe extern "C" {
    fn mdb_env_create(env: &mut Handle) -> c_int;
    fn mdb_env_set_mapsize(env: Handle, size: usize) -> c_int;
    fn mdb_env_open(env: Handle, path: *const c_char, flags: c_uint, mode: c_uint) -> c_int;
    fn mdb_env_sync(env: Handle, force: c_int) -> c_int;
    fn mdb_env_close(env: Handle);
    fn mdb_txn_begin(env: Handle, parent: Handle, flags: c_uint, txn: &mut Handle) -> c_int;
    fn mdb_txn_commit(txn: Handle) -> c_int;
    fn mdb_txn_abort(txn: Handle);
    fn mdb_txn_reset(txn: Handle);
    fn mdb_txn_renew(txn: Handle) -> c_int;
    fn mdb_dbi_open(txn: Handle, name: *const c_char, flags: c_uint, dbi: &mut c_uint) -> c_int;
    fn mdb_get(txn: Handle, dbi: c_uint, key: &Val, value: &mut Val) -> c_int;
    fn mdb_put(txn: Handle, dbi: c_uint, key: &Val, value: &mut Val, flags: c_uint) -> c_int;
    fn mdb_cursor_open(txn: Handle, dbi: c_uint, cursor: &mut Handle) -> c_int;
    fn mdb_cursor_renew(txn: Handle, cursor: Handle) -> c_int;
    fn mdb_cursor_get(cursor: Handle, key: &mut Val, value: &mut Val, op: c_uint) -> c_int;
    fn mdb_cursor_del(cursor: Handle, flags: c_uint) -> c_int;
    fn mdb_cursor_close(cursor: Handle);
}

#[track_caller]
fn ok(status: c_int) {
    assert_eq!(status, 0, "LMDB failed");
}

pub struct Lmdb {
    env: Handle,
    dbi: c_uint,
}

// SAFETY: an environment may be shared by threads.
unsafe impl Sync for Lmdb {}

pub fn open(settings: &Settings) -> Lmdb {
    let (mut env, mut txn, mut dbi) = (null_mut(), null_mut(), 0);
    let flags = NOTLS | if settings.sync { 0 } else { NOSYNC | WRITEMAP };
    // SAFETY: each handle is used after the call that made it has succeeded.
    unsafe {
        ok(mdb_env_create(&mut env));
        ok(mdb_env_set_mapsize(env, 32 << 30));
        ok(mdb_env_open(env, c_path(settings.dir).as_ptr(), flags, 0o600));
        ok(mdb_txn_begin(env, null_mut(), 0, &mut txn));
        ok(mdb_dbi_open(txn, null_mut(), 0, &mut dbi));
        ok(mdb_txn_commit(txn));
    }
    Lmdb { env, dbi }
}

impl Store for Lmdb {
    fn client(&self) -> Box<dyn Client + '_> {
        let (mut txn, mut cursor) = (null_mut(), null_mut());
        // SAFETY: the environment is open, and each handle is used after it has been made.
        unsafe {
            ok(mdb_txn_begin(self.env, null_mut(), RDONLY, &mut txn));
            ok(mdb_cursor_open(txn, self.dbi, &mut cursor));
            mdb_txn_reset(txn);
        }
        Box::new(Reader { store: self, txn, cursor })
    }

    fn checkpoint(&self) {
        // SAFETY: the environment is open.
        ok(unsafe { mdb_env_sync(self.env, 1) });
    }

    fn transaction(&self, work: &mut dyn FnMut(&mut dyn Writer)) {
        let (mut txn, mut cursor) = (null_mut(), null_mut());
        // SAFETY: the transaction begins and ends on this thread, and its commit closes the cursor.
        unsafe {
            ok(mdb_txn_begin(self.env, null_mut(), 0, &mut txn));
            ok(mdb_cursor_open(txn, self.dbi, &mut cursor));
            work(&mut Writing { dbi: self.dbi, txn, cursor });
            ok(mdb_txn_commit(txn));
        }
    }
}

/// A write transaction that is active.
struct Writing {
    dbi: c_uint,
    txn: Handle,
    cursor: Handle,
}

impl Writing {
    fn put_with(&mut self, key: &[u8], value: &[u8], flags: c_uint) {
        // SAFETY: the transaction is active, and LMDB only reads the slices.
        ok(unsafe { mdb_put(self.txn, self.dbi, &Val::of(key), &mut Val::of(value), flags) });
    }
}

impl Writer for Writing {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.put_with(key, value, 0);
    }

    fn append(&mut self, key: &[u8], value: &[u8]) {
        self.put_with(key, value, APPEND);
    }

    fn take(&mut self, last: bool) -> usize {
        let (mut key, mut value) = (Val::of(&[]), Val::of(&[]));
        // SAFETY: the cursor is open, and neither pointer is followed.
        unsafe {
            ok(mdb_cursor_get(self.cursor, &mut key, &mut value, if last { LAST } else { FIRST }));
            ok(mdb_cursor_del(self.cursor, 0));
        }
        value.0
    }
}

impl Drop for Lmdb {
    fn drop(&mut self) {
        self.checkpoint();
        // SAFETY: every client borrows the store, so none is left.
        unsafe { mdb_env_close(self.env) }
    }
}

/// Between calls its transaction is reset.
struct Reader<'a> {
    store: &'a Lmdb,
    txn: Handle,
    cursor: Handle,
}

impl Client for Reader<'_> {
    fn get(&mut self, key: &[u8], check: &dyn Fn(&[u8])) {
        let mut value = Val::of(&[]);
        // SAFETY: the value is used between the renewal and the reset.
        unsafe {
            ok(mdb_txn_renew(self.txn));
            ok(mdb_get(self.txn, self.store.dbi, &Val::of(key), &mut value));
            check(value.bytes());
            mdb_txn_reset(self.txn);
        }
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        let mut txn = null_mut();
        // SAFETY: the transaction begins and ends on this thread, and LMDB only reads the slices.
        unsafe {
            ok(mdb_txn_begin(self.store.env, null_mut(), 0, &mut txn));
            ok(mdb_put(txn, self.store.dbi, &Val::of(key), &mut Val::of(value), 0));
            ok(mdb_txn_commit(txn));
        }
    }

    fn scan(&mut self, start: &[u8], rows: usize, check: CheckRow) -> usize {
        let (mut key, mut value, mut found) = (Val::of(start), Val::of(&[]), 0);
        // SAFETY: each row is used between the renewal and the reset.
        unsafe {
            ok(mdb_txn_renew(self.txn));
            ok(mdb_cursor_renew(self.txn, self.cursor));
            while found < rows {
                match mdb_cursor_get(
                    self.cursor,
                    &mut key,
                    &mut value,
                    if found == 0 { SET_RANGE } else { NEXT },
                ) {
                    NOT_FOUND => break,
                    status => ok(status),
                }
                check(key.bytes(), value.bytes());
                found += 1;
            }
            mdb_txn_reset(self.txn);
        }
        found
    }
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        // SAFETY: both are open, and not used again.
        unsafe {
            mdb_cursor_close(self.cursor);
            mdb_txn_abort(self.txn);
        }
    }
}
