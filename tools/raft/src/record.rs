//! Keeping values in rows, and committing them within the database's limits.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tierstone::{Bytes, Db, Transaction};

use crate::error::{Error, Result};

/// MessagePack with the fields' names, so that an application can add fields to its commands and
/// still read its old log.
pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(|e| Error::Encoding(format!("serialize a value: {e}")))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| {
        Error::Encoding(format!("read a stored {}: {error}", std::any::type_name::<T>()))
    })
}

/// Decodes the result of a `get`.
pub(crate) fn decoded<T: DeserializeOwned>(
    row: tierstone::Result<Option<Bytes>>,
) -> Result<Option<T>> {
    row?.map(|bytes| decode(&bytes)).transpose()
}

/// Runs `work` on `items` in one transaction, or in several, in order, if one would be too large.
/// Returns all that the committed runs gave.
pub(crate) fn commit_in_parts<T, R>(
    db: &Db,
    items: &[T],
    work: &impl Fn(&mut Transaction, &[T]) -> Result<R>,
) -> Result<Vec<R>> {
    match db.try_transact(|txn| work(txn, items)) {
        Err(Error::Engine(tierstone::Error::TransactionTooLarge { .. })) if items.len() > 1 => {
            let (front, back) = items.split_at(items.len() / 2);
            let mut results = commit_in_parts(db, front, work)?;
            results.extend(commit_in_parts(db, back, work)?);
            Ok(results)
        }
        result => Ok(vec![result?]),
    }
}

/// Runs `work`, which may wait for the disk, off the executor.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        // openraft does not notice that its state machine's task has panicked, and would hang.
        Err(error) if error.is_panic() => Err(Error::Panicked(error.to_string())),
        Err(_) => Err(Error::Stopped),
    }
}
