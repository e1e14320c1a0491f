//! The default table's writes, as a [`Db`]'s own. Unlike those that come through `Deref`, they can be
//! named by a path.

use bytes::Bytes;

use super::bounds::KeyBounds;
use super::db::Db;
use super::table::Table;
use crate::error::{Error, Result};

macro_rules! forward {
    ($(fn $name:ident $([$($generics:tt)*])? ($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        impl Db {$(
            #[doc = concat!("[`Table::", stringify!($name), "`] on the default table.")]
            #[inline]
            pub fn $name $(<$($generics)*>)? (&self, $($argument: $type),*) -> $result {
                Table::$name(self, $($argument),*)
            }
        )*}
    };
}

forward! {
    fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()>;
    fn delete(key: impl AsRef<[u8]>) -> Result<()>;
    fn delete_range(range: impl KeyBounds) -> Result<()>;
    fn modify(key: impl AsRef<[u8]>, offset: usize, bytes: impl AsRef<[u8]>) -> Result<()>;
    fn compare_and_swap(key: impl AsRef<[u8]>, expected: Option<&[u8]>, new: Option<&[u8]>) -> Result<bool>;
    fn update(key: impl AsRef<[u8]>, change: impl FnMut(Option<&[u8]>) -> Option<Vec<u8>>) -> Result<Option<Bytes>>;
    fn bulk_load[K: AsRef<[u8]>, V: AsRef<[u8]>](rows: impl IntoIterator<Item = (K, V)>) -> Result<u64>;
    fn bulk_append[K: AsRef<[u8]>, V: AsRef<[u8]>](rows: impl IntoIterator<Item = (K, V)>) -> Result<u64>;
    fn try_bulk_load[K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>](
        rows: impl IntoIterator<Item = Result<(K, V), E>>
    ) -> Result<u64, E>;
    fn try_bulk_append[K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>](
        rows: impl IntoIterator<Item = Result<(K, V), E>>
    ) -> Result<u64, E>;
}
