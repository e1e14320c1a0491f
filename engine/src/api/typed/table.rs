//! The two handles of a typed table, and its rows to and from bytes.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use super::codec::{Cbor, Codec, CodecError};
use super::key::Key;
use crate::api::table::Table;
use crate::catalog::TableState;
use crate::error::{Error, Result};

/// An ordered map from `K` to `V`, from [`Db::typed`](crate::Db::typed). It clones cheaply, and has the
/// calls of a [`Table`]. [`within`](Self::within) makes them on a transaction, a batch or a snapshot.
///
/// # Errors
///
/// Those of a [`Table`], and [`Error::Encoding`] for a row that does not decode, or a value that cannot
/// be encoded.
pub struct TypedTable<K, V, C = Cbor> {
    pub(super) table: Table,
    types: Types<K, V, C>,
}

/// It holds none of them, so it is `Send` and `Sync` whatever they are.
pub(super) type Types<K, V, C> = PhantomData<fn() -> (K, V, C)>;

/// A typed table as a transaction, a batch or a snapshot `S` has it, from [`TypedTable::within`].
pub struct Within<'a, S, K, V, C = Cbor> {
    pub(super) typed: &'a TypedTable<K, V, C>,
    pub(super) scope: S,
}

impl<K, V, C> TypedTable<K, V, C> {
    pub(super) fn new(table: Table) -> Self {
        Self { table, types: PhantomData }
    }

    /// The table of bytes under it. What is written there must decode as its types.
    pub fn as_bytes(&self) -> &Table {
        &self.table
    }

    /// The same calls on `scope`: reads on a `&Snapshot` or a `&Transaction`, writes on a `&mut Batch`,
    /// and both on a `&mut Transaction`.
    pub fn within<S>(&self, scope: S) -> Within<'_, S, K, V, C> {
        Within { typed: self, scope }
    }
}

fn failure(table: &TableState, action: &'static str, key: &[u8], cause: CodecError) -> Error {
    Error::Encoding { table: table.name(), action, key: key.into(), cause: Arc::from(cause) }
}

pub(super) fn encode_key(key: &impl Key) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    key.encode(&mut bytes);
    bytes
}

pub(super) fn encode_range<K: Key>(
    range: &impl RangeBounds<K>,
) -> (Bound<Vec<u8>>, Bound<Vec<u8>>) {
    (range.start_bound().map(encode_key), range.end_bound().map(encode_key))
}

pub(super) fn decode_key<K: Key>(table: &TableState, bytes: &[u8]) -> Result<K> {
    let mut rest = bytes;
    let key = K::decode(&mut rest).filter(|_| rest.is_empty());
    key.ok_or_else(|| {
        failure(table, "decode the key", bytes, format!("it is no {}", K::name()).into())
    })
}

pub(super) fn decode_value<V, C: Codec<V>>(
    table: &TableState,
    key: &[u8],
    bytes: &[u8],
) -> Result<V> {
    C::decode(bytes).map_err(|cause| failure(table, "decode the value of", key, cause))
}

impl<K: Key, V, C: Codec<V>> TypedTable<K, V, C> {
    pub(super) fn encode(&self, key: &K, value: &V) -> Result<(Vec<u8>, Vec<u8>)> {
        let key = encode_key(key);
        match C::encode(value) {
            Ok(value) => Ok((key, value)),
            Err(cause) => Err(failure(&self.table.state, "encode the value of", &key, cause)),
        }
    }

    pub(super) fn decode(&self, key: &[u8], value: Option<&[u8]>) -> Result<Option<V>> {
        value.map(|value| decode_value::<V, C>(&self.table.state, key, value)).transpose()
    }
}

impl<K, V, C> Clone for TypedTable<K, V, C> {
    fn clone(&self) -> Self {
        Self::new(self.table.clone())
    }
}

impl<K, V, C> fmt::Debug for TypedTable<K, V, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedTable").field(&self.table).finish()
    }
}

impl<S: fmt::Debug, K, V, C> fmt::Debug for Within<'_, S, K, V, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Within").field(self.typed).field(&self.scope).finish()
    }
}
