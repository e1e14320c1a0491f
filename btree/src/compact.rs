//! The tree's part in compaction. Both passes are ordinary reconciliations, so they stop nobody.

use tierstone_blockmgr::{Address, Error, Result};

use crate::descend::Path;
use crate::key::{Key, KeyRange};
use crate::node::{Inner, Side, narrow};
use crate::page::{Large, Page, Stored};
use crate::reconcile::{IfBusy, alone};
use crate::rewrite::{Group, Rewrite};
use crate::tree::Tree;

/// How many bytes of leaves are repacked together.
const RUN: usize = 256 << 10;

fn large_values(page: &Page) -> impl Iterator<Item = Address> {
    (0..page.count()).filter_map(|i| match page.row(i).1 {
        Stored::Large(large) => Some(Large::decode(large).address),
        Stored::Inline(_) => None,
    })
}

impl Tree {
    /// Rewrites each run of leaves whose rows would fit in a quarter fewer pages.
    /// `pause` is called between runs, with no lock held.
    pub fn repack<E: From<Error>>(&self, pause: impl Fn() -> Result<(), E>) -> Result<(), E> {
        let page_size = self.config.page_size;
        let run = |parent: &Inner, i: usize| i..parent.slots.len().min(i + RUN / page_size);
        let repack = |group: &Group| {
            let size: usize =
                group.pages().map(|p| p.bytes().len() + p.count() * p.prefix().len()).sum();
            if size.div_ceil(page_size) * 4 > group.bases.len() * 3 {
                return Ok(Some(group.range().end));
            }
            Ok(group.rewrite(Rewrite { dense: true, ..Rewrite::default() })?.map(|done| done.end))
        };
        let mut rest = KeyRange::all();
        while !rest.is_empty() {
            rest.start =
                self.with_group(&rest.start, IfBusy::Wait, run, repack)?.expect("it waited");
            self.make_room();
            pause()?;
        }
        Ok(())
    }

    /// Rewrites every block that ends past `boundary`. Inner pages follow at the next checkpoint.
    /// `pause` is called between leaves, with no lock held.
    pub fn evacuate<E: From<Error>>(
        &self,
        boundary: u64,
        pause: impl Fn() -> Result<(), E>,
    ) -> Result<(), E> {
        let beyond = |address: Address| address.extent().end > boundary;
        let rewrite = |group: &Group| {
            if !group.addresses().chain(group.pages().flat_map(large_values)).any(beyond) {
                return Ok(Some(()));
            }
            let how = Rewrite { dense: true, evacuate: Some(boundary), ..Rewrite::default() };
            Ok(group.rewrite(how)?.map(drop))
        };
        let mut rest = KeyRange::all();
        while !rest.is_empty() {
            let _resident = self.locate(&self.anchor, &rest.start, Side::At, None)?;
            let Some((suspects, end)) = self.survey(&rest.start, beyond) else { continue };
            for key in suspects {
                self.with_group(&key, IfBusy::Wait, alone, rewrite)?;
                self.make_room();
                pause()?;
            }
            self.make_room();
            rest.start = end;
        }
        Ok(())
    }

    /// Marks the inner pages on the way to `key` that have to move. Returns a key of each leaf of
    /// the last one that may have to, and where that page's range ends.
    fn survey(&self, key: &[u8], beyond: impl Fn(Address) -> bool) -> Option<(Vec<Key>, Key)> {
        let (_gate, _shape) = (self.gate.read(), self.shape.lock());
        let guard = self.epochs.pin();
        let path = Path::new(&self.anchor, key, &guard);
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
    }
}
