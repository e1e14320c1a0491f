//! Work on a whole table or database: [`backup()`], [`Compactor`], [`BulkLoad`], [`salvage()`] and
//! [`verify()`].
//!
//! **Owns** only the locks that let one compaction run at a time. Each call is given the parts that
//! it works on.
//!
//! **Calls** the checkpointer, the committer, the catalog, the tree and the block manager.
//!
//! **Guarantees** that others go on reading and writing meanwhile, except that a table takes no
//! writes during its bulk load. A copy or a load that does not finish leaves nothing that could be
//! taken for its result.

mod backup;
mod bulk;
mod compact;
mod copy;
mod salvage;
mod verify;

pub(crate) use self::backup::{backup, guess_compression};
pub(crate) use self::bulk::{BulkLoad, Start};
pub(crate) use self::compact::Compactor;
pub(crate) use self::salvage::salvage;
pub use self::salvage::{Lost, Salvaged};
pub use self::verify::Verified;
pub(crate) use self::verify::verify;
