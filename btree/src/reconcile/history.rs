//! Writing the history of snapshots that are frozen together.

use tierstone_blockmgr::{Address, BlockWriter, Result};

use super::Below;
use super::prune::needed_of;
use crate::node::Entry;
use crate::page::{
    Child, Commit, Cut, Cutter, Key, LARGEST_INLINE, Large, Lineage, Page, Stored, encode_inner,
};

/// A history on disk.
pub(super) struct Written {
    /// The roots of its two trees, unless it is empty.
    pub roots: Option<[Child; 2]>,
    pub blocks: Vec<Address>,
}

/// Writes the versions after the first of `readers` that the others see. The caller holds the gate
/// alone, so that no leaf is replaced, and the horizon stands at the first.
pub(super) fn write_history(below: &Below, readers: &[Commit]) -> Result<Written> {
    let (first, last) = (readers[0], readers[readers.len() - 1]);
    let (mut keys, mut versions, mut number) = (TreeWriter::new(below), TreeWriter::new(below), 0);
    for (parent, _) in below.nodes.dirty_parents(Key::new(), last).take_while(|_| first < last) {
        let leaves = parent.inner().dirty_leaves(last, &below.memory.pin());
        for newest in leaves.iter().flat_map(|leaf| leaf.overlay.newest()) {
            let Some(newest) = newest.as_of(last) else { continue };
            let mut lineage = Lineage { number, oldest: Commit::MAX };
            for version in needed_of(newest, readers) {
                let (commit, value) = (version.commit(), version.value());
                versions.push(
                    &lineage.version_key(commit, value.is_none()),
                    value.unwrap_or_default(),
                )?;
                lineage.oldest = commit;
            }
            keys.push(newest.key(), &lineage.encode())?;
            number += 1;
        }
    }
    let roots = [keys.finish()?, versions.finish()?];
    let blocks = [keys.blocks.written(), versions.blocks.written()].concat();
    keys.blocks.keep();
    versions.blocks.keep();
    Ok(Written { roots: (number > 0).then_some(roots), blocks })
}

/// Writes a tree that will never change, from its rows in order.
struct TreeWriter<'a> {
    blocks: BlockWriter<'a>,
    cutter: Cutter,
    /// For each level, the nodes that have no parent yet and their size.
    levels: Vec<(Vec<Entry>, usize)>,
    inner_size: usize,
}

impl<'a> TreeWriter<'a> {
    fn new(below: &'a Below) -> Self {
        let (blocks, cutter) = (below.blocks().writer(), Cutter::new(below.page_size));
        Self { blocks, cutter, levels: Vec::new(), inner_size: below.nodes.inner_size() }
    }

    fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if value.len() > LARGEST_INLINE {
            let large =
                Large { address: self.blocks.write(value, Address::NONE)?, len: value.len() };
            self.cutter.rows.push(&[], key, Stored::Large(&large.encode()));
        } else {
            self.cutter.rows.push(&[], key, Stored::Inline(value));
        }
        while let Some(Cut { page, start, .. }) = self.cutter.next_full() {
            self.add_node(0, start, page.bytes())?;
        }
        Ok(())
    }

    fn add_node(&mut self, level: usize, start: Key, bytes: &[u8]) -> Result<()> {
        let child = Child::at(self.blocks.write(bytes, Address::NONE)?);
        let entry = Entry { start, child, node: None };
        self.levels.resize_with(self.levels.len().max(level + 1), Default::default);
        let (entries, size) = &mut self.levels[level];
        *size += entry.size();
        entries.push(entry);
        if entries.len() > 1 && *size > self.inner_size { self.add_parent(level) } else { Ok(()) }
    }

    fn add_parent(&mut self, level: usize) -> Result<()> {
        let (mut entries, _) = std::mem::take(&mut self.levels[level]);
        let keys =
            Page::build(entries[1..].iter().map(|entry| (&entry.start[..], Stored::Inline(&[]))));
        let children = Vec::from_iter(entries.iter().map(|entry| entry.child));
        let bytes = encode_inner(level as u8 + 1, &children, [].iter(), &keys);
        self.add_node(level + 1, entries.swap_remove(0).start, &bytes)
    }

    /// Writes all that is left, and returns the root.
    fn finish(&mut self) -> Result<Child> {
        while let Some(Cut { page, start, .. }) = self.cutter.next_last(true) {
            self.add_node(0, start, page.bytes())?;
        }
        let (mut root, mut level) = (Child::default(), 0);
        while let Some((entries, _)) = self.levels.get(level) {
            match &entries[..] {
                [] => {}
                [only] if level > 0 && level + 1 == self.levels.len() => root = only.child,
                _ => self.add_parent(level)?,
            }
            level += 1;
        }
        self.blocks.flush().map(|()| root)
    }
}
