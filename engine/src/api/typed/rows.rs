//! Iterating over a typed table.

use std::fmt;
use std::iter::FusedIterator;
use std::marker::PhantomData;
use std::sync::Arc;

use super::codec::{Cbor, Codec};
use super::key::Key;
use super::table::{Types, decode_key, decode_value, encode_key};
use crate::api::scan::Scan;
use crate::api::table::Table;
use crate::catalog::TableState;
use crate::error::Result;

/// A [`Scan`] of a typed table. A row that does not decode is an error, after which it goes on.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Rows<K, V, C = Cbor> {
    scan: Scan,
    table: Arc<TableState>,
    types: Types<K, V, C>,
}

/// The keys of [`Rows`].
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Keys<K> {
    keys: crate::api::keys::Keys,
    table: Arc<TableState>,
    types: Types<K, (), ()>,
}

impl<K: Key, V, C: Codec<V>> Rows<K, V, C> {
    pub(super) fn new(scan: Scan, table: &Table) -> Self {
        Self { scan, table: table.state.clone(), types: PhantomData }
    }

    fn step(&mut self, backward: bool) -> Option<Result<(K, V)>> {
        let row = if backward { self.scan.next_back_ref() } else { self.scan.next_ref() }?;
        Some(row.and_then(|(key, value)| {
            Ok((decode_key(&self.table, key)?, decode_value::<V, C>(&self.table, key, value)?))
        }))
    }

    /// Moves the front, as [`Scan::seek`] does.
    pub fn seek(&mut self, key: &K) {
        self.scan.seek(encode_key(key));
    }

    /// Yields the rest of its keys, and decodes no value.
    pub fn keys(self) -> Keys<K> {
        Keys { keys: self.scan.keys(), table: self.table, types: PhantomData }
    }
}

impl<K: Key> Keys<K> {
    fn step(&mut self, backward: bool) -> Option<Result<K>> {
        let key = if backward { self.keys.next_back_ref() } else { self.keys.next_ref() }?;
        Some(key.and_then(|key| decode_key(&self.table, key)))
    }

    /// Moves the front, as [`Scan::seek`] does.
    pub fn seek(&mut self, key: &K) {
        self.keys.seek(encode_key(key));
    }
}

macro_rules! iterator {
    ($name:ident<$($parameter:ident $(: $bound:path)?),*> of $item:ty) => {
        impl<$($parameter $(: $bound)?),*> Iterator for $name<$($parameter),*> {
            type Item = Result<$item>;

            fn next(&mut self) -> Option<Self::Item> {
                self.step(false)
            }
        }

        impl<$($parameter $(: $bound)?),*> DoubleEndedIterator for $name<$($parameter),*> {
            fn next_back(&mut self) -> Option<Self::Item> {
                self.step(true)
            }
        }

        impl<$($parameter $(: $bound)?),*> FusedIterator for $name<$($parameter),*> {}

        impl<$($parameter),*> fmt::Debug for $name<$($parameter),*> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

iterator!(Rows<K: Key, V, C: Codec<V>> of (K, V));
iterator!(Keys<K: Key> of K);
