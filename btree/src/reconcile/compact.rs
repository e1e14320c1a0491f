//! The tree's part in compaction. Both passes are ordinary reconciliations, so they stop nobody.

use tierstone_blockmgr::{Address, Error, Result};

use super::Below;
use super::group::{Group, Method};
use super::leaves::{IfBusy, Reconciler, alone};
use crate::node::{Inner, Side};
use crate::page::{Key, KeyRange, Large, Page, Stored, narrow};

/// How many bytes of leaves are repacked together.
const RUN: usize = 256 << 10;

fn large_values(page: &Page) -> impl Iterator<Item = Address> {
    (0..page.count()).filter_map(|i| match page.row(i).1 {
        Stored::Large(large) => Some(Large::decode(large).address),
        Stored::Inline(_) => None,
    })
}

/// Walks the whole tree.
pub struct Compactor<'a> {
    reconciler: &'a Reconciler,
    below: &'a Below,
}

impl<'a> Compactor<'a> {
    pub(crate) fn new(reconciler: &'a Reconciler) -> Self {
        Self { reconciler, below: &reconciler.below }
    }

    /// Reconciles each run of leaves whose rows would fit in a quarter fewer pages.
    /// `pause` is called between runs, with no lock held.
    pub fn repack<E: From<Error>>(&self, pause: impl Fn() -> Result<(), E>) -> Result<(), E> {
        let page_size = self.below.page_size;
        let run = |parent: &Inner, i: usize| i..parent.slots.len().min(i + RUN / page_size);
        let repack = |group: &Group| {
            let size: usize =
                group.pages().map(|p| p.bytes().len() + p.count() * p.prefix().len()).sum();
            if size.div_ceil(page_size) * 4 > group.bases.len() * 3 {
                return Ok(Some(group.range().end));
            }
            Ok(group.reconcile(Method { dense: true, ..Method::default() })?.map(|done| done.end))
        };
        let mut rest = KeyRange::all();
        while !rest.is_empty() {
            rest.start = self
                .reconciler
                .with_group(&rest.start, IfBusy::Wait, run, repack)?
                .expect("it waited");
            self.below.cache.make_room();
            pause()?;
        }
        Ok(())
    }

    /// Moves every block that ends past `boundary`. Inner pages follow at the next checkpoint.
    /// `pause` is called between leaves, with no lock held.
    pub fn evacuate<E: From<Error>>(
        &self,
        boundary: u64,
        pause: impl Fn() -> Result<(), E>,
    ) -> Result<(), E> {
        let beyond = |address: Address| address.extent().end > boundary;
        let evacuate = |group: &Group| {
            if !group.addresses().chain(group.pages().flat_map(large_values)).any(beyond) {
                return Ok(Some(()));
            }
            let how = Method { dense: true, evacuate: Some(boundary), ..Method::default() };
            Ok(group.reconcile(how)?.map(drop))
        };
        let mut rest = KeyRange::all();
        while !rest.is_empty() {
            let _resident =
                self.below.cache.locate(self.below.nodes.top(), &rest.start, Side::At, None)?;
            let Some((suspects, end)) = self.survey(&rest.start, beyond) else { continue };
            for key in suspects {
                self.reconciler.with_group(&key, IfBusy::Wait, alone, evacuate)?;
                self.below.cache.make_room();
                pause()?;
            }
            self.below.cache.make_room();
            rest.start = end;
        }
        Ok(())
    }

    /// Marks the inner pages on the way to `key` that have to move. Returns a key of each leaf of
    /// the last one that may have to, and where that page's range ends.
    fn survey(&self, key: &[u8], beyond: impl Fn(Address) -> bool) -> Option<(Vec<Key>, Key)> {
        let _gate = self.below.cache.storage().gate().read();
        self.below.nodes.with_path(key, |path, _| {
            let (parent, first) = path.leaf_parent()?;
            for pair in path.steps.windows(2) {
                let [(above, i), (node, _)] = pair else { unreachable!("windows of two") };
                if beyond(above.latch.lock().children[*i].address) {
                    node.latch.lock().changes += 1;
                }
            }
            let range = path.range();
            let state = parent.latch.lock();
            let suspects = (first..state.children.len())
                .filter(|&i| state.children[i].has_large || beyond(state.children[i].address))
                .map(|i| {
                    let mut range = range.clone();
                    narrow(&parent.keys, i, &mut range);
                    range.start
                });
            Some((suspects.collect(), range.end.clone()))
        })
    }
}
