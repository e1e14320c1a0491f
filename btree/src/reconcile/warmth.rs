//! What readers have in memory of a leaf that is being replaced, and should have again.

use super::Below;
use crate::memory::{Guard, Ref, Shared};
use crate::node::{Base, Leaf, Node, Selection, is_most_of};
use crate::page::{Key, Page, Row, edited};

/// Of an overlay that has been read, up to this many keys count as hot rows.
const WARM_VERSIONS: usize = 16;

pub(super) enum Warmth {
    /// All of it.
    Whole,
    /// These keys, ascending, each with its heat.
    Rows(Vec<(Key, u8)>),
}

impl Warmth {
    /// Whether readers want all of `leaf`.
    fn is_hot(leaf: &Leaf, guard: &Guard) -> bool {
        leaf.base.load(guard).is_some_and(|base| {
            let warm = base.rows().filter(|&(_, heat)| heat > 0);
            leaf.heat.get() > 0 || is_most_of(&base.page, warm.count())
        })
    }

    pub fn of(leaf: &Leaf, guard: &Guard) -> Self {
        if Self::is_hot(leaf, guard) {
            return Self::Whole;
        }
        let mut keys = Vec::new();
        if let Some(rows) = leaf.base.load(guard).or(leaf.excerpt.load(guard)) {
            let warm = rows.rows().filter(|&(_, heat)| heat > 0);
            keys.extend(warm.map(|(row, heat)| (rows.page.key(row), heat)));
        }
        if let Some(overlay) = leaf.overlay.load(guard).filter(|overlay| overlay.was_read()) {
            keys.extend(
                overlay.newest().take(WARM_VERSIONS).map(|v| (Key::from_slice(v.key()), 1)),
            );
            keys.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.cmp(&a.1)));
            keys.dedup_by(|a, b| a.0 == b.0);
        }
        Self::Rows(keys)
    }
}

/// Gives `new` what is worth keeping of the rows of `old`, whose `edits` have been spilled.
pub(super) fn carry_over<'a>(
    below: &Below,
    old: &Leaf,
    edits: impl Iterator<Item = Row<'a>>,
    new: impl FnOnce() -> Shared<Node>,
) -> Option<Shared<Node>> {
    let guard = below.memory.pin();
    let (base, warmth) = (old.base.load(&guard), Warmth::of(old, &guard));
    let rows = base.or(old.excerpt.load(&guard)).map(Ref::get);
    let is_hot = matches!(warmth, Warmth::Whole);
    let whole = base.is_some() && (is_hot || below.cache.room().has_free_space());
    let warm = match warmth {
        Warmth::Rows(warm) if !whole && !warm.is_empty() => warm,
        _ if whole => Vec::new(),
        _ => return None,
    };
    let empty = Page::empty();
    let page = edited(rows.map_or(&empty, |rows| &rows.page), |_| true, edits).whole()?;
    let (node, garbage) = (new(), &mut below.memory.garbage());
    if whole {
        let base = Base::new(below.budget(), page);
        rows.inspect(|rows| base.inherit(rows.rows_in(&base.page)));
        node.leaf().set_base(base, &guard, garbage);
    } else {
        let warm = warm.iter().filter_map(|(key, heat)| Some((page.search(key).ok()?, *heat)));
        let excerpt = Base::excerpt(below.budget(), &page, &warm.collect::<Selection>());
        node.leaf().set_excerpt(Some(excerpt), &guard, garbage);
    }
    if is_hot {
        node.leaf().heat.warm();
    }
    Some(node)
}
