//! Bringing the tree from the last checkpoint up to the last commit in the log.

use std::collections::HashMap;

use tierstone_btree::{Change, Key, KeyRange, Tree, patch};

use super::files::Files;
use crate::catalog::Catalog;
use crate::catalog::keys::loading_key;
use crate::commit::Committer;
use crate::error::{Error, Lift, Result};
use crate::log::{Decoded, Logged};
use crate::writes::Row;

/// About the memory of a patch that is kept as it is, besides its key and its bytes.
const PATCH_OVERHEAD: usize = 32;

/// Patches of one key that take less than this are not worth reading its value for.
const FEW_PATCHES: usize = 2 << 10;

/// What a salvage's replay had to leave out.
#[derive(Default)]
pub(crate) struct Skipped {
    pub keys: Vec<(KeyRange, Error)>,
    pub log: Option<Error>,
}

pub(crate) struct Recovery<'a> {
    tree: &'a Tree,
    committer: &'a Committer,
    /// With this, recovery goes on past damage, and notes it here.
    skipped: Option<&'a mut Skipped>,
    /// In a tree that cannot write values out, the memory of each key's patches. Those are applied
    /// as they are read, since a short log may patch values that come to far more than the cache.
    patches: Option<HashMap<Key, usize>>,
}

impl<'a> Recovery<'a> {
    pub fn new(
        tree: &'a Tree,
        committer: &'a Committer,
        read_only: bool,
        skipped: Option<&'a mut Skipped>,
    ) -> Self {
        Self { tree, committer, patches: read_only.then(HashMap::new), skipped }
    }

    /// Replays the log, and then deletes the rows of any bulk load that did not finish.
    pub fn run(mut self, files: &Files, catalog: &Catalog) -> Result<()> {
        if let Some(replay) = files.replay() {
            let after = replay.after;
            match (replay.run(|decoded| self.redo(decoded)), &mut self.skipped) {
                (Err(error), Some(skipped)) => skipped.log = Some(error),
                (result, _) => result?,
            }
            tracing::info!(commits = self.tree.visible().0 - after.0, "replayed the log");
        }
        match self.undo_unfinished_loads(catalog) {
            // The salvage meets the same damage in the catalog, and reports it.
            Err(_) if self.skipped.is_some() => Ok(()),
            other => other,
        }
    }

    fn redo(&mut self, decoded: Decoded) -> Result<()> {
        let (mut changes, mut patched) = (Vec::with_capacity(decoded.rows.len()), Vec::new());
        for (key, logged) in decoded.rows {
            // A row's leaf is otherwise found by the commit, which gets past damage by itself.
            if self.skipped.is_some() && !self.reach(key, None)? {
                continue;
            }
            let change = match logged {
                Logged::Put(value) => Change::Put(value),
                Logged::Delete => Change::Delete,
                Logged::Patch(offset, bytes) => {
                    let mut old = Vec::new();
                    let is_applied = match self.patches.is_some() {
                        true => self.is_worth_applying(key, offset, bytes, &mut old),
                        false if self.reach(key, Some(&mut old))? => true,
                        false => continue,
                    };
                    if is_applied {
                        patch(&mut old, offset, bytes);
                        patched.push((changes.len(), old, (offset, offset + bytes.len())));
                    }
                    Change::Patch(offset as u32, bytes)
                }
            };
            changes.push((key, change));
        }
        for (i, value, part) in &patched {
            let key = changes[*i].0;
            changes[*i].1 = Row { key, value: Some(value), patched: Some(*part) }.change();
        }
        self.committer.recover(&decoded.ranges, &changes)
    }

    /// Whether the patches of `key` have come to take more memory than its value would. If so, that
    /// is now in `old`. It looks each time that they have doubled.
    fn is_worth_applying(
        &mut self,
        key: &[u8],
        offset: usize,
        bytes: &[u8],
        old: &mut Vec<u8>,
    ) -> bool {
        let Some(patches) = &mut self.patches else { return true };
        let memory = patches.entry(Key::from_slice(key)).or_default();
        let before = std::mem::replace(memory, *memory + PATCH_OVERHEAD + key.len() + bytes.len());
        // If damage is in the way, whoever reads the key will hear of it.
        let is_worth_it = *memory >= FEW_PATCHES.max(before.next_power_of_two()).max(offset)
            && self.tree.get(key, None, old).is_ok()
            && old.len() <= *memory;
        if is_worth_it {
            patches.remove(key);
        }
        is_worth_it
    }

    /// Makes sure that `key` can be written, and reads its value into `old`. Returns `false` if
    /// damage is in the way. The key then reads as an error.
    fn reach(&mut self, key: &[u8], mut old: Option<&mut Vec<u8>>) -> Result<bool> {
        let tree = self.tree;
        let mut try_to_reach = || match &mut old {
            Some(old) => tree.get(key, None, *old).map(drop).lift(),
            None => tree.target(key).map(drop).lift(),
        };
        match (try_to_reach(), &mut self.skipped) {
            (Err(error), Some(skipped)) => {
                skipped.keys.push((KeyRange::only(key), error));
                return Ok(false);
            }
            (Err(Error::Corrupt { .. }), None) => {}
            (result, _) => return result.map(|()| true),
        }
        tree.isolate_damage(key).lift()?;
        match try_to_reach() {
            Err(Error::Corrupt { offset, .. }) => tree.lose_row(key, offset).lift().map(|()| false),
            result => result.map(|()| true),
        }
    }

    fn undo_unfinished_loads(&self, catalog: &Catalog) -> Result<()> {
        for (id, range) in catalog.unfinished_loads()? {
            tracing::info!(table = id.0, "undoing an unfinished bulk load");
            self.committer.recover(&[range], &[(&loading_key(id), Change::Delete)])?;
        }
        Ok(())
    }
}
