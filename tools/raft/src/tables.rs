//! Which table is whose, and the rows that the store keeps about itself.
//!
//! | Table | Rows |
//! | --- | --- |
//! | `raft.node` | `format`, `id`, `vote`, `purged` and `committed` |
//! | `raft.log` | The entries, by their big-endian index |
//! | `raft.applied` | `last` and `membership`. It moves with the application's tables in a snapshot. |
//! | `raft.incoming.*` | The tables of a snapshot that is arriving, or those that one has replaced |

use openraft::{LogId, NodeId, RaftTypeConfig, SnapshotMeta};
use tierstone::{Db, Snapshot, Table};

use crate::error::{Error, Result};
use crate::record::{decoded, encode};

pub(crate) const NODE: &str = "raft.node";
pub(crate) const LOG: &str = "raft.log";
pub(crate) const APPLIED: &str = "raft.applied";
pub(crate) const INCOMING: &str = "raft.incoming.";

/// The keys of [`APPLIED`].
pub(crate) const LAST: &str = "last";
pub(crate) const MEMBERSHIP: &str = "membership";

const FORMAT: u32 = 1;

pub(crate) type Meta<C> = SnapshotMeta<<C as RaftTypeConfig>::NodeId, <C as RaftTypeConfig>::Node>;

/// The replicated tables, as a command sees them.
#[derive(Debug)]
pub struct Tables(pub(crate) Db);

impl Tables {
    /// Opens a table, creating it if need be. That costs about as much as a cached read. Do not
    /// keep the handle after the command.
    ///
    /// # Errors
    ///
    /// [`Error::NotReplicated`] for `default` or a name that starts with `raft.`.
    pub fn open(&self, name: impl AsRef<str>) -> Result<Table> {
        match name.as_ref() {
            name if is_applications(name) => Ok(self.0.table(name)?),
            name => Err(Error::NotReplicated(name.into())),
        }
    }
}

fn is_applications(name: &str) -> bool {
    name != "default" && !name.starts_with("raft.")
}

/// Whether a snapshot carries this table.
pub(crate) fn is_replicated(name: &str) -> bool {
    name == APPLIED || is_applications(name)
}

/// Marks a new database as the node's, or checks that an old one is.
pub(crate) fn claim(db: &Db, id: &impl NodeId) -> Result<()> {
    let names = db.tables()?;
    if names.iter().any(|name| name == NODE) && is_claimed(&db.open_table(NODE)?, id)? {
        return Ok(());
    }
    // Such rows would be on this node only, until a snapshot destroyed them.
    for name in names.iter().filter(|name| *name != "default") {
        if db.open_table(name)?.first()?.is_some() {
            return Err(Error::Unsuitable(format!(
                "table {name:?} has rows that no command wrote; start with an empty database"
            )));
        }
    }
    db.table(APPLIED)?;
    let node = db.table(NODE)?;
    db.try_transact(|txn| {
        txn.put(&node, "format", encode(&FORMAT)?)?;
        Ok(txn.put(&node, "id", encode(id)?)?)
    })
}

fn is_claimed<Id: NodeId>(node: &Table, id: &Id) -> Result<bool> {
    let Some(format) = decoded::<u32>(node.get("format"))? else { return Ok(false) };
    if format > FORMAT {
        return Err(Error::Unsuitable(format!(
            "its log has format {format}, and this version reads up to {FORMAT}"
        )));
    }
    match decoded::<Id>(node.get("id"))? {
        Some(owner) if owner != *id => {
            Err(Error::Unsuitable(format!("it belongs to node {owner}, not to node {id}")))
        }
        owner => Ok(owner.is_some()),
    }
}

/// The last entry that has been applied.
pub(crate) fn last_applied<Id: NodeId>(db: &Db) -> Result<Option<LogId<Id>>> {
    let view = db.snapshot();
    decoded(view.get(&view.open_table(APPLIED)?, LAST))
}

/// What `table`, which is [`APPLIED`] or a copy of it, says in `view`.
pub(crate) fn read_meta<C: RaftTypeConfig>(view: &Snapshot, table: &str) -> Result<Meta<C>> {
    let table = view.open_table(table)?;
    let last_log_id: Option<LogId<C::NodeId>> = decoded(view.get(&table, LAST))?;
    Ok(SnapshotMeta {
        snapshot_id: last_log_id.as_ref().map(LogId::to_string).unwrap_or_default(),
        last_membership: decoded(view.get(&table, MEMBERSHIP))?.unwrap_or_default(),
        last_log_id,
    })
}
