//! What [`Db::stats`](crate::Db::stats) returns. Counts start at zero at each open.

/// One figure, for those who list them all.
pub(crate) struct Figure {
    pub name: &'static str,
    pub help: &'static str,
    /// Whether it only ever rises.
    pub is_counter: bool,
    pub value: u64,
}

macro_rules! statistics {
    ($($(#[$doc:meta])* $name:ident { $($(#[doc = $help:literal])* $field:ident $(: $counter:ident)?,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Default)]
        #[cfg_attr(feature = "serde", derive(serde::Serialize))]
        #[non_exhaustive]
        pub struct $name {
            $($(#[doc = $help])* pub $field: u64,)*
        }

        impl $name {
            pub(crate) fn figures(&self) -> Vec<Figure> {
                vec![$(Figure {
                    name: stringify!($field),
                    help: concat!($($help),*),
                    is_counter: stringify!($($counter)?) == "counter",
                    value: self.$field,
                }),*]
            }
        }
    )*};
}

statistics! {
    /// Calls on tables, snapshots, transactions and batches.
    OperationStats {
        /// Keys that were looked up.
        gets: counter,
        /// Scans that were begun.
        scans: counter,
        /// Values that were committed, or bulk loaded.
        puts: counter,
        /// Keys and ranges whose deletion was committed.
        deletes: counter,
        /// Commits that wrote something. A single put is one.
        commits: counter,
    }
    /// The DRAM cache.
    CacheStats {
        /// Its budget in bytes.
        size_bytes,
        /// Bytes in use.
        used_bytes,
        /// Of those, the bytes of versions and range tombstones that have yet to be reconciled.
        dirty_bytes,
        /// Leaves that a read found in memory.
        hits: counter,
        /// Leaves and large values that a read had to fetch.
        misses: counter,
        /// Leaves whose rows were dropped to make room, all or all but the hot ones.
        evictions: counter,
        /// Deleted rows that scans had to step over.
        rows_skipped: counter,
        /// Blocks of spills that were read, by readers and by merges.
        spill_reads: counter,
    }
    /// Merging versions into new blocks.
    ReconcileStats {
        /// Leaves written.
        pages: counter,
        /// Leaves gained by splitting.
        splits: counter,
        /// Leaves lost by merging or emptying.
        merges: counter,
        /// Spills written: runs of changes to many leaves, stored without rewriting those.
        spills: counter,
        /// Spills that were taken into a newer one.
        spills_combined: counter,
        /// Spills that were merged into their leaves.
        spills_merged: counter,
    }
    /// Blocks to and from the data file. Tier hits are not in it, nor are headers or the zeros that
    /// direct I/O first writes to fresh space.
    IoStats {
        /// Blocks read.
        blocks_read: counter,
        /// Their bytes, as stored.
        bytes_read: counter,
        /// Blocks written.
        blocks_written: counter,
        /// Their bytes, as stored.
        bytes_written: counter,
    }
    /// The log.
    LogStats {
        /// Commits logged.
        commits: counter,
        /// Their bytes.
        bytes_written: counter,
        /// Syncs, each shared by all the commits that waited for it.
        syncs: counter,
        /// Bytes that no checkpoint holds yet, which a recovery would replay.
        pending_bytes,
    }
    /// Checkpoints.
    CheckpointStats {
        /// How many were written.
        count: counter,
        /// How long the last one took.
        last_micros,
    }
    /// The data file.
    SpaceStats {
        /// Its size: the sum of the next three.
        file_bytes,
        /// Bytes in live blocks and headers.
        used_bytes,
        /// Bytes in old blocks that the last checkpoint, a snapshot or an attached reader still needs.
        held_bytes,
        /// Of the held bytes, those that only attached readers need.
        attached_bytes,
        /// Bytes that new blocks can take.
        free_bytes,
        /// Of the free bytes, those that are kept for the next checkpoint, and for deleting rows on
        /// a full disk.
        reserve_bytes,
        /// Of the used bytes, those in spills.
        spilled_bytes,
        /// Ranges of keys whose rows were lost with a damaged block, and have not been deleted.
        lost_ranges,
    }
    /// Writers that had to help, or wait, because unwritten versions, range tombstones or the log
    /// had piled up.
    StallStats {
        /// How often.
        count: counter,
        /// For how long, over all threads.
        micros: counter,
    }
    /// Transactions and snapshots.
    TransactionStats {
        /// Open snapshots, scans and transactions, about.
        open_snapshots,
        /// The age of the oldest.
        oldest_snapshot_micros,
        /// Long-lived snapshots that were moved from memory to blocks.
        snapshots_frozen: counter,
        /// Commits that lost a conflict.
        conflicts: counter,
    }
}

/// A database's statistics.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// The DRAM cache.
    pub cache: CacheStats,
    /// The tier, or zeros without one. A shared tier counts for all its users, since the first opened it.
    pub tier: nvcache::Stats,
    /// Merging versions into new blocks.
    pub reconcile: ReconcileStats,
    /// Traffic to the data file.
    pub io: IoStats,
    /// The log.
    pub log: LogStats,
    /// Checkpoints.
    pub checkpoint: CheckpointStats,
    /// The data file.
    pub space: SpaceStats,
    /// Back-pressure on writers.
    pub stalls: StallStats,
    /// Transactions and snapshots.
    pub transactions: TransactionStats,
    /// Calls on tables, snapshots, transactions and batches.
    pub operations: OperationStats,
}
