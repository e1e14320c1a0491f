//! The reads that a [`Table`], a [`Db`], a [`Snapshot`] and a [`Transaction`] all have.

use bytes::Bytes;

use super::bounds::{KeyBounds, ends};
use super::db::Db;
use super::pending::Pending;
use super::scan::Scan;
use super::snapshot::Snapshot;
use super::table::Table;
use super::transaction::Transaction;
use super::view::{Estimate, View};
use crate::error::Result;

/// Gives a type with a `view` method every read. Each takes the `table` if that is named, and else
/// reads the type's own.
macro_rules! reads {
    (@table $self:ident) => { { let own: &Table = $self; own } };
    (@table $self:ident $table:ident) => { $table };
    ($type:ty $(, $table:ident)?) => {
        impl $type {
            /// The value of `key`.
            pub fn get(&self, $($table: &Table,)? key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
                let key = key.as_ref();
                self.view($($table)?)?.get(key)
            }

            /// Lends the value of `key` to `f`, which saves the allocation of a small one.
            /// No lock is held meanwhile, so `f` may take its time, and use the database.
            #[inline]
            pub fn get_with<R>(
                &self,
                $($table: &Table,)?
                key: impl AsRef<[u8]>,
                f: impl FnOnce(&[u8]) -> R,
            ) -> Result<Option<R>> {
                let key = key.as_ref();
                self.view($($table)?)?.get_with(key, f)
            }

            /// The value of `key`, for async code. It is ready at once if the value is in the cache, and
            /// is otherwise read on one of the database's own threads.
            pub fn get_async(&self, $($table: &Table,)? key: impl AsRef<[u8]>) -> Pending<Option<Bytes>> {
                let key = key.as_ref();
                View::get_async(self.view($($table)?), key)
            }

            /// The values of `keys`, all as of one commit and in the order asked. Those that have to
            /// come from the disk are read at the same time.
            pub fn get_many(
                &self,
                $($table: &Table,)?
                keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
            ) -> Result<Vec<Option<Bytes>>> {
                self.view($($table)?)?.get_many(keys)
            }

            /// Whether `key` has a value. A value of over 16 KiB is not read.
            pub fn contains_key(&self, $($table: &Table,)? key: impl AsRef<[u8]>) -> Result<bool> {
                let key = key.as_ref();
                self.view($($table)?)?.contains_key(key)
            }

            /// The rows in `range`, in key order. Writes made after this call do not show in it.
            ///
            /// Both ends of a range have one type, so byte strings of two lengths need slicing:
            /// `&b"a"[..]..&b"zz"[..]`, or simply `"a".."zz"`.
            pub fn scan(&self, $($table: &Table,)? range: impl KeyBounds) -> Scan {
                let table = reads!(@table self $($table)?);
                let range = table.state.resolve(ends(&range));
                View::scan(self.view($($table)?), table, range)
            }

            /// The rows whose keys start with `prefix`.
            pub fn scan_prefix(&self, $($table: &Table,)? prefix: impl AsRef<[u8]>) -> Scan {
                let table = reads!(@table self $($table)?);
                let range = table.state.resolve_prefix(prefix.as_ref());
                View::scan(self.view($($table)?), table, range)
            }

            /// The row with the lowest key.
            pub fn first(&self $(, $table: &Table)?) -> Result<Option<(Bytes, Bytes)>> {
                self.view($($table)?)?.edge(false)
            }

            /// The row with the highest key.
            pub fn last(&self $(, $table: &Table)?) -> Result<Option<(Bytes, Bytes)>> {
                self.view($($table)?)?.edge(true)
            }

            /// The exact number of rows. It scans all the keys, so see also [`estimate`](Self::estimate).
            pub fn len(&self $(, $table: &Table)?) -> Result<u64> {
                self.view($($table)?)?.len()
            }

            /// Whether there is no row.
            pub fn is_empty(&self $(, $table: &Table)?) -> Result<bool> {
                self.view($($table)?)?.is_empty()
            }

            /// About how many rows and bytes `range` holds. It reads at most 16 pages of rows, however
            /// large the range is.
            pub fn estimate(&self, $($table: &Table,)? range: impl KeyBounds) -> Result<Estimate> {
                self.view($($table)?)?.estimate(&range)
            }
        }
    };
}

reads!(Table);
reads!(Db);
reads!(Snapshot, table);
reads!(Transaction, table);
