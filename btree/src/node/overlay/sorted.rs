//! Searching a sorted array while one writer inserts into it, with no lock and no retry.
//!
//! Unused slots come last and count as greater than everything. The writer makes room by copying
//! items one slot to the right, the last first. So the array is always sorted, nothing is ever
//! missing from it, an item only moves right, and a slot's item only gets smaller. A binary search
//! can therefore end too far left, but never too far right.

/// The two items around the place that was searched for, each with the slot that it was seen in.
/// No item that was there before the search lies between them.
pub(super) struct Between<T> {
    pub before: Option<(usize, T)>,
    pub after: Option<(usize, T)>,
}

/// Finds where the items stop being `before`, among those that `load` gives for `0..slots`.
#[inline]
pub(super) fn search<T: Copy>(
    slots: usize,
    load: impl Fn(usize) -> Option<T>,
    is_before: impl Fn(T) -> bool,
) -> Between<T> {
    let (mut low, mut high, mut before) = (0, slots, None);
    while low < high {
        let middle = low.midpoint(high);
        match load(middle).filter(|&item| is_before(item)) {
            Some(item) => (low, before) = (middle + 1, Some((middle, item))),
            None => high = middle,
        }
    }
    loop {
        match (low < slots).then(|| load(low)).flatten() {
            Some(item) if is_before(item) => (low, before) = (low + 1, Some((low, item))),
            after => return Between { before, after: after.map(|item| (low, item)) },
        }
    }
}

/// Frees slot `at` among `len` used ones. `copy` copies a slot to the one after it.
#[inline]
pub(super) fn make_room(at: usize, len: usize, copy: impl Fn(usize)) {
    (at..len).rev().for_each(copy);
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// Lets the writer take `pace` steps before each of the reader's loads.
    fn search_during_inserts(target: u32, pace: usize) -> Between<u32> {
        let slots: Vec<Cell<Option<u32>>> =
            (0..32).map(|i| Cell::new((i < 8).then_some(100 * (i + 1)))).collect();
        let mut stores = Vec::new();
        let mut model: Vec<u32> = slots.iter().filter_map(Cell::get).collect();
        for new in (0..24).map(|n| n * 37 % 24 * 35 + 1) {
            let at = model.partition_point(|&item| item < new);
            stores.extend((at..model.len()).rev().map(|i| (i + 1, model[i])).chain([(at, new)]));
            model.insert(at, new);
        }
        let stores = std::cell::RefCell::new(stores.into_iter());
        let load = |i: usize| {
            for (slot, item) in stores.borrow_mut().by_ref().take(pace) {
                slots[slot].set(Some(item));
            }
            slots[i].get()
        };
        search(slots.len(), load, |item| item < target)
    }

    #[test]
    fn a_search_passes_over_no_old_item_however_fast_the_writer_is() {
        for (target, pace) in (50..900).step_by(50).flat_map(|t| (0..60).map(move |p| (t, p))) {
            let found = search_during_inserts(target, pace);
            let before = found.before.map_or(0, |(_, item)| item);
            let after = found.after.map_or(u32::MAX, |(_, item)| item);
            assert!(before < target && target <= after, "{target} at pace {pace}");
            let skipped = (1..=8).map(|n| 100 * n).find(|&old| before < old && old < after);
            assert_eq!(skipped, None, "{target} at pace {pace}");
        }
    }
}
