//! Maps the strings that wtperf hands to WiredTiger onto Tierstone's options.
//!
//! What a file leaves out takes WiredTiger's default, not ours: a 100 MiB cache, no log, no
//! compression and no timed checkpoints. Only the page size, and the size of log that starts a
//! checkpoint, stay the engine's own.

use std::path::Path;

use anyhow::{Context, Result};
use tierstone::{Admission, Compression, Durability};

use super::syntax;
use crate::units::{self, KIB, MIB};
use crate::workload::limits::{MAX_CACHE_SIZE, MIN_CACHE_SIZE};
use crate::workload::settings::{Setting, Settings, Unmatched, Vocabulary, Warnings};
use crate::workload::{Engine, TierSettings};

pub const LOCAL_DATA: &str = "all data stays in the database's directory";
const BTREE: &str = "every table is a B-tree";
const SNAPSHOT: &str = "transactions have snapshot isolation";
const OWN_DEFAULT: &str = "Tierstone has no such setting and runs without it";

const CONNECTION: Vocabulary = Vocabulary {
    supported: "block_cache cache_size checkpoint create direct_io log readonly shared_cache
        transaction_sync",
    unmatched: &[
        Unmatched::new("checkpoint_sync", "checkpoints are always synced").unless("true"),
        Unmatched::new("mmap mmap_all", "the data file is read, never mapped").unless("false"),
        Unmatched::new("in_memory", "the database is on disk").unless("false"),
        Unmatched::new("buffer_alignment", "direct I/O aligns its own buffers"),
        Unmatched::new("chunk_cache tiered_storage", LOCAL_DATA),
        Unmatched::new("encryption", "the data is not encrypted"),
        Unmatched::new("file_manager", "all tables share one file, which stays open"),
        Unmatched::new("lsm_manager", BTREE),
        Unmatched::new("session_max", "any number of threads may use the database"),
        Unmatched::new("statistics statistics_log", "--json and --report give the statistics"),
        Unmatched::new(
            "eviction eviction_checkpoint_target eviction_dirty_target eviction_dirty_trigger
            eviction_target eviction_trigger eviction_updates_target eviction_updates_trigger
            cache_max_wait_ms cache_overhead cache_stuck_timeout_ms",
            "the engine paces eviction itself, within cache_size",
        ),
        Unmatched::new(
            "backup_restore_target builtin_extension_config cache_cursors checkpoint_cleanup
            compatibility compile_configuration_count config_base debug_mode error_prefix exclusive
            extensions extra_diagnostics file_extend generation_drain_timeout_ms hash hazard_max
            heuristic_controls history_store io_capacity json_output multiprocess
            operation_timeout_ms operation_tracking prefetch salvage session_scratch_max
            session_table_cache timing_stress_for_test use_environment use_environment_priv verbose
            verify_metadata write_through",
            OWN_DEFAULT,
        ),
    ],
};

const LOG: Vocabulary = Vocabulary {
    supported: "enabled",
    unmatched: &[Unmatched::new(
        "archive compressor file_max force_write_wait os_cache_dirty_pct path prealloc
        prealloc_init_count recover remove zero_fill",
        "the engine sizes, places and removes its log files itself",
    )],
};

const BLOCK_CACHE: Vocabulary = Vocabulary {
    supported: "enabled size type nvram_path blkcache_eviction_aggression max_percent_overhead
        system_ram",
    unmatched: &[Unmatched::new(
        "cache_on_checkpoint cache_on_writes full_target hashsize percent_file_in_dram",
        "the tier keeps the default of its admission policy",
    )],
};

const TABLE: Vocabulary = Vocabulary {
    supported: "block_compressor exclusive leaf_page_max",
    unmatched: &[
        Unmatched::new("type", BTREE).unless("file"),
        Unmatched::new("lsm", BTREE),
        Unmatched::new("key_format value_format", "keys and values are byte strings").unless("S"),
        Unmatched::new("checksum", "every block has a checksum").unless("on"),
        Unmatched::new("prefix_compression", "key prefixes are always shared").unless("true"),
        Unmatched::new("log", "conn_config decides on the log for all tables"),
        Unmatched::new("tiered_storage", LOCAL_DATA),
        Unmatched::new("os_cache_dirty_max os_cache_max", "the OS decides what it caches"),
        Unmatched::new(
            "allocation_size block_allocation internal_item_max internal_key_max
            internal_key_truncate internal_page_max key_gap leaf_item_max leaf_key_max
            leaf_value_max memory_page_image_max memory_page_max prefix_compression_min
            split_deepen_min_child split_deepen_per_child split_pct",
            "the page size alone shapes pages",
        ),
        Unmatched::new(
            "access_pattern_hint app_metadata assert cache_resident colgroups collator columns
            dictionary encryption extractor format huffman_key huffman_value
            ignore_in_memory_cache_size immutable import source verbose write_timestamp_usage",
            OWN_DEFAULT,
        ),
    ],
};

const SESSION: Vocabulary = Vocabulary {
    supported: "",
    unmatched: &[
        Unmatched::new("isolation", SNAPSHOT).unless("snapshot"),
        Unmatched::new(
            "cache_cursors cache_max_wait_ms debug ignore_cache_size prefetch",
            OWN_DEFAULT,
        ),
    ],
};

const TRANSACTION: Vocabulary = Vocabulary {
    supported: "",
    unmatched: &[
        Unmatched::new("isolation", SNAPSHOT).unless("snapshot"),
        Unmatched::new("sync", "commits have the durability of conn_config"),
        Unmatched::new(
            "ignore_prepare name no_timestamp operation_timeout_ms priority read_timestamp
            roundup_timestamps",
            OWN_DEFAULT,
        ),
    ],
};

/// A list of settings, and the path by which messages name it.
struct Section {
    settings: Settings,
    path: String,
}

impl Section {
    /// The list under `key`, reviewed against its vocabulary.
    fn open(&self, key: &str, vocabulary: &Vocabulary, warnings: &mut Warnings) -> Result<Self> {
        let settings = syntax::nested(&self.settings, key)?;
        let path = format!("{}{key}.", self.path);
        vocabulary.review(&settings, &path, warnings)?;
        Ok(Self { settings, path })
    }
}

pub fn resolve(file: &Settings, databases: u32, warnings: &mut Warnings) -> Result<Engine> {
    let root = Section { settings: Settings(file.0.clone()), path: String::new() };
    root.open("sess_config", &SESSION, warnings)?;
    root.open("transaction_config", &TRANSACTION, warnings)?;
    let table = root.open("table_config", &TABLE, warnings)?.settings;
    let connection = root.open("conn_config", &CONNECTION, warnings)?;
    let checkpoint = connection.open("checkpoint", &Vocabulary::of("wait log_size"), warnings)?;

    let compressor = table.get("block_compressor").or(file.get("compression"));
    Ok(Engine {
        cache_size: cache_size(&connection, databases, warnings)?,
        compression: compression(compressor, warnings)?,
        durability: durability(&connection, warnings)?,
        direct_io: direct_io(&connection, warnings)?,
        read_only: file.flag("readonly", false)? | connection.settings.flag("readonly", false)?,
        page_size: page_size(&table, warnings)?,
        checkpoint_seconds: Some(checkpoint.settings.seconds("wait")?.unwrap_or(0.0)),
        checkpoint_log_size: checkpoint.settings.nonzero("log_size", MAX_CACHE_SIZE)?,
        tier: tier(&connection, warnings)?,
    })
}

fn cache_size(connection: &Section, databases: u32, warnings: &mut Warnings) -> Result<u64> {
    let sizes = MIN_CACHE_SIZE..=MAX_CACHE_SIZE;
    if connection.settings.get("shared_cache").is_none() {
        return connection.settings.whole("cache_size", 100 * MIB, sizes);
    }
    let vocabulary = Vocabulary::of("chunk name quota reserve size");
    let shared = connection.open("shared_cache", &vocabulary, warnings)?.settings;
    warnings.add("conn_config.shared_cache", "each database gets an equal, fixed share");
    let share = shared.whole("size", 500 * MIB, sizes)? / u64::from(databases);
    Ok(share.max(MIN_CACHE_SIZE))
}

fn compression(setting: Option<&Setting>, warnings: &mut Warnings) -> Result<Compression> {
    let Some(setting) = setting.filter(|setting| !setting.value.is_empty()) else {
        return Ok(Compression::None);
    };
    Ok(match setting.one_of(&["none", "lz4", "zstd", "snappy", "zlib"])? {
        "none" => Compression::None,
        "lz4" => Compression::Lz4,
        "zstd" => Compression::Zstd(3),
        "snappy" => {
            warnings.add(&setting.key, "LZ4 is used instead of snappy");
            Compression::Lz4
        }
        _ => {
            warnings.add(&setting.key, "zstd is used instead of zlib");
            Compression::Zstd(3)
        }
    })
}

fn durability(connection: &Section, warnings: &mut Warnings) -> Result<Durability> {
    let log = connection.open("log", &LOG, warnings)?.settings;
    let sync = connection.open("transaction_sync", &Vocabulary::of("enabled method"), warnings)?;
    let method = sync.settings.one_of("method", &["fsync", "dsync", "none"])?;
    let synced = sync.settings.flag("enabled", false)? && method != "none";
    Ok(match (log.flag("enabled", false)?, synced) {
        (false, _) => Durability::Checkpoint,
        (true, false) => Durability::Buffered,
        (true, true) => Durability::Sync,
    })
}

fn direct_io(connection: &Section, warnings: &mut Warnings) -> Result<bool> {
    const FILES: Vocabulary = Vocabulary {
        supported: "data checkpoint",
        unmatched: &[Unmatched::new("log", "direct I/O applies to the data file only")],
    };
    // This is a list of words, so a later one replaces an earlier one.
    let Some(list) = connection.settings.get("direct_io") else {
        return Ok(false);
    };
    let files = syntax::inside(list)?;
    FILES.review(&files, "conn_config.direct_io.", warnings)?;
    Ok(files.get("data").or(files.get("checkpoint")).is_some())
}

fn page_size(table: &Settings, warnings: &mut Warnings) -> Result<Option<u32>> {
    let Some(asked) = table.nonzero("leaf_page_max", 512 * MIB)? else {
        return Ok(None);
    };
    let size = asked.clamp(KIB, 64 * KIB);
    if size != asked {
        let instead = format!("pages have the nearest size there is, {}", units::size(size));
        warnings.add("table_config.leaf_page_max", instead);
    }
    Ok(Some(size as u32))
}

/// WiredTiger throttles admission to NVRAM as the paper describes, and admits everything to DRAM.
fn tier(connection: &Section, warnings: &mut Warnings) -> Result<Option<TierSettings>> {
    let cache = connection.open("block_cache", &BLOCK_CACHE, warnings)?.settings;
    if !cache.flag("enabled", false)? {
        return Ok(None);
    }
    let size = cache.get("size").context("block_cache is enabled but has no size")?;
    let mut tier = TierSettings::in_memory(size.whole(MIN_CACHE_SIZE..=MAX_CACHE_SIZE)?);
    let percent = cache.get("max_percent_overhead").map(|percent| percent.whole(0..=500u32));
    tier.overhead_limit = percent.transpose()?.map(|percent| f64::from(percent) / 100.0);
    tier.idle_seconds =
        cache.get("blkcache_eviction_aggression").map(Setting::seconds).transpose()?;
    // Zero is WiredTiger's default, and means that the size is not known.
    tier.os_cache_size = cache.nonzero("system_ram", MAX_CACHE_SIZE)?;
    if cache.one_of("type", &["dram", "nvram"])? == "nvram" {
        tier.admission = Admission::Paper;
        // The slash says that it must be a directory.
        tier.path = cache.get("nvram_path").map(|path| Path::new(&path.value).join(""));
    } else {
        tier.admission = Admission::Always;
        let for_nvram =
            ["blkcache_eviction_aggression", "max_percent_overhead", "nvram_path", "system_ram"];
        for key in for_nvram.into_iter().filter(|key| cache.get(key).is_some()) {
            let instead = "a tier of type=DRAM is in memory, and admits every block";
            warnings.add(format_args!("conn_config.block_cache.{key}"), instead);
        }
    }
    Ok(Some(tier))
}
