//! The reads of a typed table, by itself and within a snapshot or a transaction.

use std::borrow::Borrow;
use std::ops::RangeBounds;

use super::codec::Codec;
use super::key::{Key, Prefix};
use super::rows::Rows;
use super::table::{TypedTable, Within, decode_value, encode_key, encode_range};
use crate::api::snapshot::Snapshot;
use crate::api::transaction::Transaction;
use crate::api::view::Estimate;
use crate::error::Result;

/// The bodies reach the typed table, what to call, and any first argument of that call, through `$this`.
macro_rules! reads {
    ($type:ty, $this:ident => $typed:expr, $source:expr $(, $table:expr)?) => {
        impl<K: Key, V, C: Codec<V>> $type {
            /// The value of `key`.
            pub fn get(&$this, key: &K) -> Result<Option<V>> {
                let key = encode_key(key);
                Ok($source.get_with($($table,)? &key, |value| $typed.decode(&key, Some(value)))?.transpose()?.flatten())
            }

            /// The value of `key`, for async code, as [`Table::get_async`](crate::Table::get_async) gives it.
            pub fn get_async(&$this, key: &K) -> impl Future<Output = Result<Option<V>>> + Send + use<K, V, C> {
                let (key, table) = (encode_key(key), $typed.table.state.clone());
                let value = $source.get_async($($table,)? &key);
                async move { value.await?.map(|value| decode_value::<V, C>(&table, &key, &value)).transpose() }
            }

            /// The values of `keys`, all as of one commit and in the order asked.
            pub fn get_many(&$this, keys: impl IntoIterator<Item = impl Borrow<K>>) -> Result<Vec<Option<V>>> {
                let keys = Vec::from_iter(keys.into_iter().map(|key| encode_key(key.borrow())));
                let values = $source.get_many($($table,)? &keys)?;
                keys.iter().zip(values).map(|(key, value)| $typed.decode(key, value.as_deref())).collect()
            }

            /// Whether `key` has a value.
            pub fn contains_key(&$this, key: &K) -> Result<bool> {
                $source.contains_key($($table,)? encode_key(key))
            }

            /// The rows in `range`, in key order.
            pub fn scan(&$this, range: impl RangeBounds<K>) -> Rows<K, V, C> {
                Rows::new($source.scan($($table,)? encode_range(&range)), &$typed.table)
            }

            /// The rows whose keys start with `prefix`: the first parts of a tuple, or the start of a string.
            pub fn scan_prefix(&$this, prefix: &(impl Prefix<K> + ?Sized)) -> Rows<K, V, C> {
                let mut bytes = Vec::new();
                prefix.encode_prefix(&mut bytes);
                Rows::new($source.scan_prefix($($table,)? bytes), &$typed.table)
            }

            /// The row with the lowest key.
            pub fn first(&$this) -> Result<Option<(K, V)>> {
                $this.scan(..).next().transpose()
            }

            /// The row with the highest key.
            pub fn last(&$this) -> Result<Option<(K, V)>> {
                $this.scan(..).next_back().transpose()
            }

            /// The exact number of rows. It scans all the keys.
            pub fn len(&$this) -> Result<u64> {
                $source.len($($table)?)
            }

            /// Whether there is no row.
            pub fn is_empty(&$this) -> Result<bool> {
                $source.is_empty($($table)?)
            }

            /// About how many rows `range` holds, and their bytes as they are encoded.
            pub fn estimate(&$this, range: impl RangeBounds<K>) -> Result<Estimate> {
                $source.estimate($($table,)? encode_range(&range))
            }
        }
    };
}

reads!(TypedTable<K, V, C>, self => self, self.table);
reads!(Within<'_, &Snapshot, K, V, C>, self => self.typed, self.scope, &self.typed.table);
reads!(Within<'_, &Transaction, K, V, C>, self => self.typed, self.scope, &self.typed.table);
reads!(Within<'_, &mut Transaction, K, V, C>, self => self.typed, self.scope, &self.typed.table);
