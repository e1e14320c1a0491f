//! The writes of a typed table, by itself and within a batch or a transaction.

use std::borrow::Borrow;
use std::ops::RangeBounds;

use super::codec::Codec;
use super::key::Key;
use super::table::{TypedTable, Within, encode_key, encode_range};
use crate::api::batch::Batch;
use crate::api::transaction::Transaction;
use crate::error::Result;

impl<K: Key, V, C: Codec<V>> TypedTable<K, V, C> {
    /// Sets the value of `key`.
    pub fn put(&self, key: &K, value: &V) -> Result<()> {
        let (key, value) = self.encode(key, value)?;
        self.table.put(key, value)
    }

    /// Removes `key`, if it is there.
    pub fn delete(&self, key: &K) -> Result<()> {
        self.table.delete(encode_key(key))
    }

    /// Removes every key in `range`, at once.
    pub fn delete_range(&self, range: impl RangeBounds<K>) -> Result<()> {
        self.table.delete_range(encode_range(&range))
    }

    /// Replaces the value of `key` by what `change` makes of it, as
    /// [`Table::update`](crate::Table::update) does.
    pub fn update(
        &self,
        key: &K,
        mut change: impl FnMut(Option<V>) -> Option<V>,
    ) -> Result<Option<V>> {
        self.table.atomically(|txn| {
            let mut table = self.within(txn);
            let old = table.get(key)?;
            let (was_there, new) = (old.is_some(), change(old));
            match &new {
                Some(value) => table.put(key, value)?,
                None if was_there => table.delete(key)?,
                None => {}
            }
            Ok(new)
        })
    }

    /// Adds ascending rows whose keys lie past the table's last, as
    /// [`Table::bulk_append`](crate::Table::bulk_append) does. The table may be empty.
    pub fn bulk_append(
        &self,
        rows: impl IntoIterator<Item = (impl Borrow<K>, impl Borrow<V>)>,
    ) -> Result<u64> {
        self.table.try_bulk_append(
            rows.into_iter().map(|(key, value)| self.encode(key.borrow(), value.borrow())),
        )
    }
}

macro_rules! writes {
    ($($scope:ty),*) => {$(
        impl<K: Key, V, C: Codec<V>> Within<'_, &mut $scope, K, V, C> {
            /// Sets the value of `key`.
            pub fn put(&mut self, key: &K, value: &V) -> Result<()> {
                let (key, value) = self.typed.encode(key, value)?;
                self.scope.put(&self.typed.table, key, value)
            }

            /// Removes `key`, if it is there.
            pub fn delete(&mut self, key: &K) -> Result<()> {
                self.scope.delete(&self.typed.table, encode_key(key))
            }

            /// Removes every key in `range`.
            pub fn delete_range(&mut self, range: impl RangeBounds<K>) -> Result<()> {
                self.scope.delete_range(&self.typed.table, encode_range(&range))
            }
        }
    )*};
}

writes!(Transaction, Batch);

impl<K: Key, V, C: Codec<V>> Within<'_, &mut Transaction, K, V, C> {
    /// The value of `key`, which from now on conflicts as if the transaction had written it.
    pub fn get_for_update(&mut self, key: &K) -> Result<Option<V>> {
        let key = encode_key(key);
        self.typed.decode(&key, self.scope.get_for_update(&self.typed.table, &key)?.as_deref())
    }
}
