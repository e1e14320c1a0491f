//! Putting the parts of one database together.
//!
//! Each part is handed the parts below it that it needs, once, here. No call clones them again.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tierstone_btree::Tree;

use crate::admin::{Compactor, guess_compression};
use crate::catalog::Catalog;
use crate::commit::{Committer, Request};
use crate::counts::Counts;
use crate::error::{Lift, Result};
use crate::health::Health;
use crate::lifecycle::{Background, Checkpointer, Files, Recovery, Running, Skipped};
use crate::log::Log;
use crate::offload::Offload;
use crate::options::Options;
use crate::stats::{
    CacheStats, IoStats, ReconcileStats, SpaceStats, StallStats, Stats, TransactionStats,
};

/// What every handle holds. Dropping it closes the database.
pub(crate) struct Engine {
    /// It comes first, so that its work has ended when the database closes.
    pub offload: Offload,
    pub running: Running,
    pub counts: Arc<Counts>,
    /// As they were given, without what they leave to the database.
    pub options: Options,
    pub health: Arc<Health>,
    pub tree: Arc<Tree>,
    pub catalog: Catalog,
    pub committer: Arc<Committer>,
    pub checkpointer: Arc<Checkpointer>,
    pub compactor: Arc<Compactor>,
    log: Arc<Log>,
}

impl Engine {
    /// With `skipped`, a read-only open goes on past damage, and notes it there.
    pub fn open(options: &Options, path: &Path, skipped: Option<&mut Skipped>) -> Result<Self> {
        options.validate()?;
        Self::start(options, Files::open(options, path, skipped.is_some())?, None, skipped)
    }

    pub fn attach(options: &Options, path: &Path) -> Result<Self> {
        options.validate()?;
        let options = &options.clone().read_only(true);
        Self::start(options, Files::attach(options, path)?, None, None)
    }

    /// Attaches again, with the same cache.
    pub fn refresh(&self) -> Result<Self> {
        self.health.check_open()?;
        let files = self.running.files().attach_again(&self.options)?;
        files.blocks().take_after(self.running.files().blocks());
        Self::start(&self.options, files, Some(&self.tree), None)
    }

    fn start(
        options: &Options,
        files: Files,
        earlier: Option<&Tree>,
        skipped: Option<&mut Skipped>,
    ) -> Result<Self> {
        let (blocks, files) = (files.blocks().clone(), Arc::new(files));
        let (chosen, options) = (options.clone(), &options.clone().inheriting(blocks.settings()));
        let health = Arc::new(Health::new(options.blocks.read_only));
        let tree = Arc::new(Tree::beside(earlier, blocks.clone(), options.tree()).lift()?);
        let log = Arc::new(files.new_log());
        let catalog = Catalog::new(tree.clone(), health.clone(), files.path());
        let committer = Arc::new(Committer::new(
            options,
            files.path(),
            blocks.clone(),
            tree.clone(),
            log.clone(),
            health.clone(),
        ));
        Recovery::new(&tree, &committer, health.is_read_only(), skipped).run(&files, &catalog)?;

        let checkpointer = Arc::new(Checkpointer::new(
            options,
            files.clone(),
            tree.clone(),
            log.clone(),
            health.clone(),
            committer.clone(),
        ));
        let compactor =
            Arc::new(Compactor::new(blocks, tree.clone(), committer.clone(), checkpointer.clone()));
        let background = Background::new(
            options,
            tree.clone(),
            log.clone(),
            health.clone(),
            committer.clone(),
            checkpointer.clone(),
            compactor.clone(),
        );
        let running = Running::start(
            files,
            tree.clone(),
            log.clone(),
            health.clone(),
            checkpointer.clone(),
            background,
        )?;
        let (options, counts) = (chosen, Arc::<Counts>::default());
        Ok(Self {
            offload: Offload::new(
                tree.clone(),
                committer.clone(),
                checkpointer.clone(),
                counts.clone(),
                options.background,
            ),
            running,
            counts,
            options,
            health,
            tree,
            catalog,
            committer,
            checkpointer,
            compactor,
            log,
        })
    }

    #[inline]
    pub fn commit(&self, request: Request) -> Result<()> {
        self.committer.commit(request, &*self.checkpointer)
    }

    pub fn close(&self) -> Result<()> {
        self.offload.stop();
        self.running.close()
    }

    /// `options`, for writing a copy of this database that is as private as it is.
    pub fn options_for_copy(&self, options: &Options) -> Result<Options> {
        let blocks = self.running.files().blocks();
        let mut options = options.clone().inheriting(blocks.settings());
        if options.inherits_settings() && options.blocks.settings.compression.is_none() {
            options = options.compression(guess_compression(&self.tree, blocks));
        }
        options.fs = self.options.fs.clone();
        options.blocks.permissions = Some(blocks.permissions().lift()?);
        Ok(options)
    }

    pub fn stats(&self) -> Stats {
        let files = self.running.files();
        let (tree, io, space) = (self.tree.stats(), files.blocks().io(), files.blocks().space());
        Stats {
            cache: CacheStats {
                size_bytes: self.options.cache_size,
                used_bytes: tree.used,
                dirty_bytes: tree.dirty,
                hits: tree.hits + self.counts.resident_gets.sum(),
                misses: tree.misses,
                evictions: tree.evictions,
                rows_skipped: tree.rows_skipped,
                spill_reads: tree.spill_reads,
            },
            tier: files.tier_stats(),
            reconcile: ReconcileStats {
                pages: tree.pages_written,
                splits: tree.splits,
                merges: tree.merges,
                spills: tree.spills,
                spills_combined: tree.spills_combined,
                spills_merged: tree.spills_merged,
            },
            io: IoStats {
                blocks_read: io.blocks_read.sum(),
                bytes_read: io.bytes_read.sum(),
                blocks_written: io.blocks_written.load(Relaxed),
                bytes_written: io.bytes_written.load(Relaxed),
            },
            log: self.log.stats(),
            checkpoint: self.checkpointer.stats(),
            space: SpaceStats {
                file_bytes: space.file,
                used_bytes: space.file - space.free - space.held,
                held_bytes: space.held,
                attached_bytes: files.blocks().held_for_readers().min(space.held),
                free_bytes: space.free,
                reserve_bytes: self.committer.reserve().needed().min(space.free),
                spilled_bytes: tree.spilled,
                lost_ranges: tree.lost_ranges,
            },
            stalls: StallStats { count: tree.stalls, micros: tree.stall_micros },
            transactions: TransactionStats {
                open_snapshots: tree.open_snapshots,
                oldest_snapshot_micros: tree.oldest_snapshot.as_micros() as u64,
                snapshots_frozen: tree.snapshots_frozen,
                conflicts: self.committer.conflicts(),
            },
            operations: self.counts.stats(),
        }
    }
}
