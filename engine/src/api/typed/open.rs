//! Opening a table under its types.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::{Cbor, Codec};
use super::key::Key;
use super::table::TypedTable;
use crate::api::db::Db;
use crate::api::table::Table;
use crate::catalog::Types;
#[cfg(doc)]
use crate::error::Error;
use crate::error::Result;

impl Db {
    /// Opens a table with keys of type `K` and values of type `V`, creating it if need be.
    ///
    /// The table keeps its key's type and its codec's name, through renaming and backups too. A table of
    /// bytes, such as one loaded from a dump, takes them on if its first and last rows decode.
    ///
    /// # Errors
    ///
    /// [`Error::WrongTypes`] if the table has another key type or codec, [`Error::Encoding`] if it has
    /// rows of bytes that do not decode, and those of [`table`](Self::table).
    pub fn typed<K: Key, V: Serialize + DeserializeOwned>(
        &self,
        name: impl AsRef<str>,
    ) -> Result<TypedTable<K, V>> {
        self.typed_with::<K, V, Cbor>(name)
    }

    /// Like [`typed`](Self::typed), with the codec `C` for the values.
    pub fn typed_with<K: Key, V, C: Codec<V>>(
        &self,
        name: impl AsRef<str>,
    ) -> Result<TypedTable<K, V, C>> {
        let (engine, types) = (self.engine.get()?, Types { key: K::name(), codec: C::NAME.into() });
        let state =
            engine.catalog.open_table(name.as_ref(), true, |change| self.commit_change(change))?;
        let typed = TypedTable::new(Table { state, engine: self.engine.clone() });
        if !engine.catalog.has_types(&typed.table.state, &types)? {
            typed.first().and_then(|_| typed.last())?;
            if !engine.health.is_read_only() {
                engine
                    .catalog
                    .set_types(&typed.table.state, &types, |change| self.commit_change(change))?;
            }
        }
        Ok(typed)
    }
}
