//! The meaning of `threads=((count=2,reads=1),(count=1,inserts=1,throttle=500))`.

use anyhow::Result;

use super::syntax;
use crate::generate::{Lengths, Popularity, ValueFormat};
use crate::workload::limits::{MAX_RATE, MAX_RECORDS, MAX_THREADS, MAX_VALUE_SIZE};
use crate::workload::settings::{Setting, Settings, Unmatched, Vocabulary, Warnings};
use crate::workload::{Data, Extent, Group, Mix, Resize, Rewrite, Throttle, Truncate};

const VOCABULARY: Vocabulary = Vocabulary {
    supported: "count read reads insert inserts update updates modify throttle pause ops_per_txn
        table read_range update_delta modify_delta modify_distribute modify_force_update truncate
        truncate_count truncate_pct",
    unmatched: &[Unmatched::new("reopen_cursor", "every operation searches from the root anyway")
        .unless("false")],
};

/// The groups of the last `threads` line that is not in quotes. A group that truncates becomes a chore.
pub fn resolve(
    file: &Settings,
    data: &Data,
    warnings: &mut Warnings,
) -> Result<(Vec<Group>, Option<Truncate>)> {
    let (mut groups, mut truncation) = (Vec::new(), None);
    let requests = requests(file)?;
    let lines = || file.0.iter().filter(|setting| setting.key == "threads");
    if lines().any(|line| line.quoted) {
        warnings.add("threads", "ignored, as in wtperf, because it is in quotes: remove them");
    }
    let entries = lines().rfind(|line| !line.quoted).map(syntax::inside).transpose()?;
    for entry in &entries.unwrap_or_default().0 {
        if !entry.key.is_empty() {
            return Err(entry.error("expected groups, as in threads=((count=2,reads=1))"));
        }
        let settings = &syntax::inside(entry)?;
        VOCABULARY.review(settings, "threads.", warnings)?;
        let threads = settings.whole("count", 1, 1..=MAX_THREADS)?;
        let group = group(file, settings, data, Group::new(threads, mix(settings)?, requests))?;
        let refuse = |cause| Setting { key: "threads".into(), ..entry.clone() }.error(cause);

        if settings.flag("truncate", false)? {
            if group.mix.total() > 0.0 || threads > 1 || truncation.is_some() {
                return Err(refuse("only one thread can truncate, and it can do nothing else"));
            }
            let (Some(keep), Some(percent)) =
                (settings.get("truncate_count"), settings.get("truncate_pct"))
            else {
                return Err(refuse("truncate needs truncate_count and truncate_pct"));
            };
            truncation = Some(Truncate {
                keep: keep.whole(1..=MAX_RECORDS)?,
                percent: percent.whole(1..=99)?,
                one_by_one: file.flag("truncate_single_ops", false)?,
            });
        } else if group.mix.total() == 0.0 {
            return Err(refuse("the group has no reads, inserts, updates or modifies"));
        } else if group.table.is_some() && group.mix.insert > 0.0 {
            return Err(refuse("a group that inserts cannot keep to one table"));
        } else {
            groups.push(group);
        }
    }
    Ok((groups, truncation))
}

/// Allows values to shrink or grow only if some group makes them, which tightens every check.
pub fn narrow_value_sizes(groups: &[Group], values: &mut ValueFormat) {
    let resizes = || groups.iter().flat_map(|group| [group.update.length, group.modify.length]);
    let size = values.field_size.max();
    if !resizes().any(|resize| matches!(resize, Resize::By(..0))) {
        values.min_size = size;
    }
    if !resizes().any(|resize| matches!(resize, Resize::By(1..) | Resize::ByUpTo(_))) {
        values.max_size = size;
    }
}

fn requests(file: &Settings) -> Result<Popularity> {
    Ok(match (file.flag("select_latest", false)?, file.whole("pareto", 0, 0..=100)?) {
        (true, _) => Popularity::Rising,
        (false, 0) => Popularity::UniformGrowing,
        (false, percent) => Popularity::Pareto { percent },
    })
}

fn mix(settings: &Settings) -> Result<Mix> {
    let ratio = |singular, plural| -> Result<f64> {
        let ratio = settings.whole(singular, 0, 0..=u32::MAX)?;
        Ok(settings.whole(plural, ratio, 0..=u32::MAX)?.into())
    };
    Ok(Mix {
        read: ratio("read", "reads")?,
        update: ratio("update", "updates")?,
        insert: ratio("insert", "inserts")?,
        scan: 0.0,
        modify: settings.whole("modify", 0, 0..=u32::MAX)?.into(),
    })
}

fn group(file: &Settings, settings: &Settings, data: &Data, plain: Group) -> Result<Group> {
    // A modify depends on the length that it read, and a side table must agree with the main one.
    let side_tables = data.log_table || data.index_table;
    let needs_txn = plain.mix.modify > 0.0 || (side_tables && plain.mix.writes());
    let ops_per_txn = settings.whole("ops_per_txn", 0, 0..=u32::MAX)?.max(needs_txn.into());

    let throttle = settings.nonzero("throttle", MAX_RATE)?.map(|rate| rate as f64);
    let paused = settings.seconds("pause")?.map(f64::recip);

    let following = file.whole("read_range", 0, 0..=u32::MAX - 1)?;
    let following = settings.whole("read_range", following, 0..=u32::MAX - 1)?;
    let read_rows = if file.flag("read_range_random", false)? {
        Lengths::Uniform { min: 1, max: following }
    } else {
        Lengths::Constant(following + 1)
    };

    let distribute = settings.flag("modify_distribute", false)?;
    let extent = match (settings.flag("modify_force_update", false)?, distribute) {
        (true, _) => Extent::Whole,
        (false, true) => Extent::Spread,
        (false, false) => Extent::OneCell,
    };
    let rewrite = |extent, delta| -> Result<Rewrite> {
        let length = resize(settings.get(delta), &data.values)?;
        Ok(Rewrite { read_first: true, extent, length })
    };
    let table = settings.get("table").map(|table| table.whole(1..=data.main.tables));
    Ok(Group {
        throttle: throttle.into_iter().chain(paused).reduce(f64::min).map(Throttle::steady),
        ops_per_txn,
        table: table.transpose()?.map(|table| table - 1),
        read_rows: (following > 0).then_some(read_rows),
        read_before_insert: file.flag("insert_rmw", false)?,
        update: rewrite(Extent::Whole, "update_delta")?,
        modify: rewrite(extent, "modify_delta")?,
        ..plain
    })
}

fn resize(delta: Option<&Setting>, values: &ValueFormat) -> Result<Resize> {
    let Some(delta) = delta else {
        return Ok(Resize::By(0));
    };
    if delta.is("rand") || delta.is("random") {
        return Ok(Resize::ByUpTo((values.max_size - values.field_size.max()).max(1)));
    }
    let (sign, digits) = match delta.value.strip_prefix('-') {
        Some(digits) => (-1, digits),
        None => (1, delta.value.as_str()),
    };
    let magnitude = Setting { value: digits.to_owned(), ..delta.clone() };
    Ok(Resize::By(sign * magnitude.whole(0..=i64::from(MAX_VALUE_SIZE))?))
}
