//! Giving a new tree the pages that an earlier tree of the same file has in memory.
//!
//! An address names the same bytes for ever, so a page whose blocks have the same addresses in both
//! is the same page. The trees then share its rows. Both are read-only, and have one [`Memory`].
//!
//! [`Memory`]: crate::memory::Memory

use tierstone_blockmgr::Address;

use super::{Cache, Parts};
use crate::memory::Shared;
use crate::node::{Inner, Node, Path};
use crate::page::{Key, KeyRange, narrow};

/// Fills the `cache` of a tree that has read nothing yet. It reads only those inner pages that have
/// changed and lie above pages of the `earlier` tree.
pub(crate) fn inherit(cache: &Cache, parts: &Parts, earlier: &Parts) {
    // What a page says of the keys that it lacks depends on the losses too.
    if [parts, earlier].iter().all(|parts| parts.mvcc.current_ranges().losses.lost.is_empty()) {
        Heir { cache, earlier }.fill(parts.nodes.top().inner(), &KeyRange::all());
    }
}

/// Lets go of a tree's rows one by one, so that the trees which share them count them as their own.
pub(crate) fn bequeath(Parts { nodes, memory, .. }: &Parts) {
    let mut from = Key::new();
    while let Some((node, range)) = nodes.next_parent(nodes.top(), &from) {
        let (mut garbage, guard) = (memory.garbage(), memory.pin());
        for child in node.inner().slots.iter().filter_map(|slot| slot.load(&guard)) {
            if let Node::Leaf(leaf) = child.get()
                && let state = leaf.latch.lock()
                && !state.retired
            {
                leaf.set_excerpt(None, &guard, &mut garbage);
            }
        }
        from = range.end;
    }
}

struct Heir<'a> {
    cache: &'a Cache,
    earlier: &'a Parts,
}

/// All that decides a leaf's rows: its block and, if it has spills, those and its range.
type Sources = (Address, Vec<Address>, Option<KeyRange>);

fn sources(parent: &Inner, i: usize, range: &KeyRange) -> Option<Sources> {
    let state = Some(parent.latch.lock()).filter(|state| !state.retired)?;
    let child = state.children[i];
    let spills = state.spills.stack(child.spills);
    let names = spills.iter().filter_map(|spill| spill.index.blocks.first()).copied().collect();
    Some((child.address, names, (child.spills != 0).then(|| range.clone())))
}

impl Heir<'_> {
    fn fill(&self, node: &Inner, range: &KeyRange) {
        for i in 0..node.slots.len() {
            let mut range = range.clone();
            narrow(&node.keys, i, &mut range);
            if node.level == 1 {
                self.share_rows(node, i, &range);
            } else if let Some(child) = self.inner_child(node, i, &range) {
                self.fill(child.inner(), &range);
                self.cache.make_room();
            }
        }
    }

    /// Child `i`, if the earlier tree has anything in its `range`.
    fn inner_child(&self, parent: &Inner, i: usize, range: &KeyRange) -> Option<Shared<Node>> {
        let Parts { nodes, memory, .. } = self.earlier;
        nodes.next_parent(nodes.top(), &range.start).filter(|(_, found)| found.overlaps(range))?;
        let address = parent.latch.lock().children[i].address;
        if let Some(bytes) = self.inner_page(address, &range.start) {
            let image = self.cache.storage().decode_inner(address, &bytes, parent.level).ok()?;
            let (node, state) = (Inner::loaded(memory.budget(), image), parent.latch.lock());
            if !state.retired && parent.slots[i].is_empty() {
                parent.slots[i].replace(Some(node), &mut memory.garbage());
            }
        }
        // Whoever wants its rows will hear of any damage.
        self.cache.child(parent, i).ok()?
    }

    /// The inner page at `address`, if the earlier tree has it on the way to `key`.
    fn inner_page(&self, address: Address, key: &[u8]) -> Option<Vec<u8>> {
        let guard = self.earlier.memory.pin();
        let steps = Path::new(self.earlier.nodes.top(), key, &guard).steps;
        let is_it =
            |(parent, i): (&Inner, usize)| parent.latch.lock().children[i].address == address;
        let (node, _) = steps.windows(2).find(|pair| is_it(pair[0]))?[1];
        let state = node.latch.lock();
        (!address.is_none() && !state.retired && state.changes == 0).then(|| node.encode(&state))
    }

    fn share_rows(&self, parent: &Inner, i: usize, range: &KeyRange) -> Option<()> {
        let Parts { nodes, memory, .. } = self.earlier;
        let (mut garbage, guard) = (memory.garbage(), memory.pin());
        let path = Path::new(nodes.top(), &range.start, &guard);
        let (old_parent, at) = path.leaf_parent()?;
        let old = old_parent.slots[at].load(&guard)?.get().leaf();
        let mut old_range = path.range();
        narrow(&old_parent.keys, at, &mut old_range);
        if !old.has_rows() || sources(old_parent, at, &old_range)? != sources(parent, i, range)? {
            return None;
        }
        let node = parent.leaf_at(i, memory)?;
        // Eviction only tries a leaf's latch, and nothing else has this tree yet.
        let (old_state, state) = (old.latch.lock(), node.leaf().latch.lock());
        if old_state.retired || state.retired {
            return None;
        }
        if let Some(base) = old.base.get(&guard) {
            base.share();
            node.leaf().set_base(base, &guard, &mut garbage);
        } else {
            let excerpt = old.excerpt.get(&guard)?;
            excerpt.share();
            node.leaf().set_excerpt(Some(excerpt), &guard, &mut garbage);
        }
        Some(())
    }
}
