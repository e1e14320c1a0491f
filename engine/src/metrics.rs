//! The statistics in Prometheus's text format.

use std::fmt::Write;

use crate::stats::{Figure, Stats};

macro_rules! tier_figures {
    ($stats:expr, $($is_counter:literal: $($field:ident $help:literal),*;)*) => {
        vec![$($(Figure { name: stringify!($field), help: $help, is_counter: $is_counter, value: $stats.$field }),*),*]
    };
}

fn of_tier(tier: &nvcache::Stats) -> Vec<Figure> {
    let gauge = |name, help, value| Figure { name, help, is_counter: false, value };
    let is_healthy = tier.condition == nvcache::Condition::Healthy;
    let mut figures = tier_figures! {
        tier,
        true:
            lookups "Blocks asked for.",
            hits "Lookups answered.",
            inserts "Blocks admitted and written.",
            removals "Blocks evicted or invalidated.",
            evictions "The removals that made room for other blocks.",
            bytes_written "Bytes written to the medium.",
            cleanings "Times that a zone was cleaned.",
            blocks_moved "Blocks that cleaning wrote again.",
            bytes_moved "Bytes that cleaning wrote again.",
            flushes "Waits for a range to become durable.",
            blocks_restored "Blocks found on the medium after opening.",
            damaged "Blocks that failed their check.",
            io_errors "Reads, writes and flushes that the medium failed.",
            timeouts "Lookups that gave up waiting for the medium.",
            outages "Times that the tier has gone round its medium.",
            dropped_sick "Offers dropped while the tier was going round its medium.",
            dropped_small "Offers dropped because the data fits the OS cache.",
            dropped_policy "Offers dropped because they are not expected to be read.",
            dropped_budget "Offers dropped to stay within the write budget.",
            dropped_busy "Offers dropped because the medium is too slow.",
            dropped_full "Offers dropped because nothing could be evicted.",
            dropped_size "Offers dropped because they were empty or too large.",
            dropped_error "Offers dropped because the medium failed.",
            dram_hits "The hits that the DRAM level answered.",
            promotions "Blocks copied from the medium to the DRAM level.",
            demotions "Blocks pushed out of the DRAM level.",
            writes_absorbed "Values kept in a write cache instead of being written.";
        false:
            size_bytes "The tier's size.",
            used_bytes "Bytes of block data on the medium.",
            blocks "Blocks on the medium.",
            max_block_bytes "The length of the largest block that the tier caches.",
            index_bytes "DRAM taken by the index.",
            backlog_bytes "DRAM taken by blocks that wait to be written.",
            zones_to_restore "Zones not yet searched for blocks to restore.",
            zones_retired "Zones that are left unused because they have a media error.",
            dram_used_bytes "Bytes held by the DRAM level.";
    };
    figures.extend([
        gauge(
            "healthy",
            "0 if the tier is slow, failing or unavailable, else 1.",
            is_healthy.into(),
        ),
        gauge(
            "budget_limited",
            "1 if the write budget limits hits, else 0.",
            tier.budget_limited.into(),
        ),
    ]);
    figures.extend(
        tier.bytes_per_day
            .map(|bytes| gauge("daily_budget_bytes", "An SSD's write budget.", bytes)),
    );
    figures
}

/// Each figure is named `tierstone_`, its group and its field. Times are in seconds, and the name of a
/// counter ends in `_total`.
pub(crate) fn prometheus(stats: &Stats) -> String {
    let groups = [
        ("operations", stats.operations.figures()),
        ("cache", stats.cache.figures()),
        ("tier", of_tier(&stats.tier)),
        ("reconcile", stats.reconcile.figures()),
        ("io", stats.io.figures()),
        ("log", stats.log.figures()),
        ("checkpoint", stats.checkpoint.figures()),
        ("space", stats.space.figures()),
        ("stalls", stats.stalls.figures()),
        ("transactions", stats.transactions.figures()),
    ];
    let mut text = String::new();
    for (group, figures) in groups {
        for Figure { name, help, is_counter, value } in figures {
            let value = match name.ends_with("micros") {
                true => format!("{}.{:06}", value / 1_000_000, value % 1_000_000),
                false => value.to_string(),
            };
            let (suffix, kind) = if is_counter { ("_total", "counter") } else { ("", "gauge") };
            let name = format!("tierstone_{group}_{name}").replace("micros", "seconds");
            let name = format!("{}{suffix}", name.trim_end_matches("_count"));
            let help = help.trim();
            writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}")
                .expect("a string grows");
        }
    }
    text
}
