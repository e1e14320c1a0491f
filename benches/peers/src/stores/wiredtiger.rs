//! WiredTiger 11.3, through its C interface. A handle there is a table of function pointers, so
//! each method is known by its place in that table, and the version is checked.

#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};

use super::{CheckRow, Client, Settings, Store, c_path};

const NOT_FOUND: c_int = -31803;

type Handle = *mut c_void;
type Text = *const c_char;

#[repr(C)]
struct Item(*const u8, usize, [usize; 3]);

impl Item {
    fn of(bytes: &[u8]) -> Self {
        Self(bytes.as_ptr(), bytes.len(), [0; 3])
    }
}

#[link(name = "wiredtiger")]
unsafe extern "C" {
    fn wiredtiger_open(home: Text, handler: Handle, config: Text, connection: &mut Handle)
    -> c_int;
    safe fn wiredtiger_version(major: &mut c_int, minor: &mut c_int, patch: &mut c_int) -> Text;
}

macro_rules! methods {
    ($($place:literal $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? $(as $signature:ty)?;)*) => {$(
        /// # Safety
        ///
        /// `handle` is open and of this method's kind, and the arguments are as WiredTiger asks.
        unsafe fn $name(handle: Handle, $($argument: $type),*) $(-> $result)? {
            type Method = methods!(@type [$($signature)?] unsafe extern "C" fn(Handle, $($type),*) $(-> $result)?);
            // SAFETY: the caller's promise, and this is the method's place and type in this version.
            unsafe { (*handle.cast::<Method>().add($place))(handle, $($argument),*) }
        }
    )*};
    (@type [] $plain:ty) => { $plain };
    (@type [$variadic:ty] $plain:ty) => { $variadic };
}

methods! {
    0 close_connection(config: Text) -> c_int;
    7 open_session(handler: Handle, config: Text, session: &mut Handle) -> c_int;
    2 close_session(config: Text) -> c_int;
    5 open_cursor(uri: Text, original: Handle, config: Text, cursor: &mut Handle) -> c_int;
    8 create(uri: Text, config: Text) -> c_int;
    26 checkpoint(config: Text) -> c_int;
    6 get_row(key: &mut Item, value: &mut Item) -> c_int;
    7 set_key(key: *const Item) as unsafe extern "C" fn(Handle, ...);
    8 set_value(value: *const Item) as unsafe extern "C" fn(Handle, ...);
    11 next() -> c_int;
    13 reset() -> c_int;
    14 search() -> c_int;
    15 search_near(order: &mut c_int) -> c_int;
    16 insert() -> c_int;
}

#[track_caller]
fn ok(status: c_int) {
    assert_eq!(status, 0, "WiredTiger failed");
}

pub struct WiredTiger(Handle);

// SAFETY: a connection may be shared by threads.
unsafe impl Sync for WiredTiger {}

fn connection_config(settings: &Settings, throttled: bool) -> String {
    let build = std::env::var("WIREDTIGER_BUILD").expect("the run script sets WIREDTIGER_BUILD");
    let mut config = format!(
        "create,cache_size={},session_max=200,log=(enabled=true),transaction_sync=(enabled=true,method={}),\
         extensions=[\"{build}/ext/compressors/lz4/libwiredtiger_lz4.so\"]",
        settings.cache,
        if settings.sync { "fsync" } else { "none" },
    );
    if settings.direct {
        config += ",direct_io=[data],mmap=false";
    }
    if let Some((dir, size)) = settings.tier {
        let medium = if throttled {
            format!("NVRAM,nvram_path=\"{}\"", dir.display())
        } else {
            "DRAM".into()
        };
        config += &format!(",block_cache=(enabled=true,size={size},type={medium})");
    }
    config
}

pub fn open(settings: &Settings, throttled: bool, page_kib: u32) -> WiredTiger {
    let (mut major, mut minor, mut connection) = (0, 0, null_mut());
    wiredtiger_version(&mut major, &mut minor, &mut 0);
    assert_eq!((major, minor), (11, 3), "the methods' places are those of WiredTiger 11.3");
    let config = CString::new(connection_config(settings, throttled)).unwrap();
    let table = format!(
        "key_format=u,value_format=u,block_compressor=lz4,leaf_page_max={page_kib}KB,memory_page_image_max={page_kib}KB"
    );
    let table = CString::new(table).unwrap();
    // SAFETY: the strings outlive the calls, and each handle is used after it has been opened.
    unsafe {
        ok(wiredtiger_open(
            c_path(settings.dir).as_ptr(),
            null_mut(),
            config.as_ptr(),
            &mut connection,
        ));
        let store = WiredTiger(connection);
        ok(create(store.session().0, c"table:rows".as_ptr(), table.as_ptr()));
        store
    }
}

impl WiredTiger {
    fn session(&self) -> Session {
        let mut session = null_mut();
        // SAFETY: the connection is open.
        ok(unsafe { open_session(self.0, null_mut(), null(), &mut session) });
        Session(session, null_mut())
    }
}

impl Store for WiredTiger {
    fn client(&self) -> Box<dyn Client + '_> {
        let mut session = self.session();
        // SAFETY: the session is open.
        ok(unsafe {
            open_cursor(session.0, c"table:rows".as_ptr(), null_mut(), null(), &mut session.1)
        });
        Box::new(session)
    }

    fn checkpoint(&self) {
        // SAFETY: the session lives to the end of the statement.
        ok(unsafe { checkpoint(self.session().0, null()) });
    }
}

impl Drop for WiredTiger {
    fn drop(&mut self) {
        // SAFETY: every client borrows the store, so none is left.
        ok(unsafe { close_connection(self.0, null()) });
    }
}

/// A session and, if it is a client, its cursor.
struct Session(Handle, Handle);

impl Session {
    /// # Safety
    ///
    /// The cursor is on a row.
    unsafe fn check_row(&self, check: CheckRow) {
        let (mut key, mut value) = (Item::of(&[]), Item::of(&[]));
        // SAFETY: the row's bytes last until the cursor moves.
        unsafe {
            ok(get_row(self.1, &mut key, &mut value));
            check(
                std::slice::from_raw_parts(key.0, key.1),
                std::slice::from_raw_parts(value.0, value.1),
            );
        }
    }
}

impl Client for Session {
    fn get(&mut self, key: &[u8], check: &dyn Fn(&[u8])) {
        // SAFETY: the cursor is open, the key outlives the search, and that has found a row.
        unsafe {
            set_key(self.1, &Item::of(key));
            ok(search(self.1));
            self.check_row(&|_, value| check(value));
            ok(reset(self.1));
        }
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        // SAFETY: the cursor is open, and the slices outlive the insert.
        unsafe {
            set_key(self.1, &Item::of(key));
            set_value(self.1, &Item::of(value));
            ok(insert(self.1));
        }
    }

    fn scan(&mut self, start: &[u8], rows: usize, check: CheckRow) -> usize {
        let (mut order, mut found) = (0, 0);
        // SAFETY: the cursor is open, the key outlives the search, and only found rows are read.
        unsafe {
            set_key(self.1, &Item::of(start));
            ok(search_near(self.1, &mut order));
            while found < rows {
                match if found > 0 || order < 0 { next(self.1) } else { 0 } {
                    NOT_FOUND => break,
                    status => ok(status),
                }
                self.check_row(check);
                found += 1;
            }
            ok(reset(self.1));
        }
        found
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // SAFETY: the session is open, and closing it closes its cursor.
        ok(unsafe { close_session(self.0, null()) });
    }
}
