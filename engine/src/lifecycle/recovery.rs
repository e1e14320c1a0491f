//! Bringing the tree from the last checkpoint up to the last commit in the log.

use tierstone_btree::{KeyRange, Tree};

use super::files::Files;
use crate::catalog::Catalog;
use crate::catalog::keys::loading_key;
use crate::commit::Committer;
use crate::error::{Error, Lift, Result};
use crate::log::{Batch, Decoded, Logged, Row, patch};

/// What a salvage's replay had to leave out.
#[derive(Default)]
pub(crate) struct Skipped {
    pub keys: Vec<(KeyRange, Error)>,
    pub log: Option<Error>,
}

pub(crate) struct Recovery<'a> {
    pub tree: &'a Tree,
    pub committer: &'a Committer,
    /// With this, recovery goes on past damage, and notes it here.
    pub skipped: Option<&'a mut Skipped>,
}

impl Recovery<'_> {
    /// Replays the log, and then deletes the rows of any bulk load that did not finish.
    pub fn run(mut self, files: &Files, catalog: &Catalog) -> Result<()> {
        if let Some(replay) = files.replay() {
            match (replay.run(|_, decoded| self.redo(decoded)), &mut self.skipped) {
                (Err(error), Some(skipped)) => skipped.log = Some(error),
                (result, _) => result?,
            }
            tracing::info!(commits = self.tree.visible().0 - replay.after.0, "replayed the log");
        }
        match self.undo_unfinished_loads(catalog) {
            // The salvage meets the same damage in the catalog, and reports it.
            Err(_) if self.skipped.is_some() => Ok(()),
            other => other,
        }
    }

    fn redo(&mut self, decoded: Decoded) -> Result<()> {
        let mut patched = Vec::new();
        let mut rows = Vec::with_capacity(decoded.rows.len());
        for (key, logged) in decoded.rows {
            let mut old = Vec::new();
            let needs_old = matches!(logged, Logged::Patch(..));
            // Any other row's leaf is found by the commit, which gets past damage by itself.
            let must_look = needs_old || self.skipped.is_some();
            if must_look && !self.reach(key, needs_old.then_some(&mut old))? {
                continue;
            }
            match logged {
                Logged::Put(value) => rows.push(Row::new(key, Some(value))),
                Logged::Delete => rows.push(Row::new(key, None)),
                Logged::Patch(offset, bytes) => {
                    patch(&mut old, offset, bytes);
                    patched.push((rows.len(), old));
                    rows.push(Row::new(key, None));
                }
            }
        }
        for (i, value) in &patched {
            rows[*i].value = Some(value);
        }
        self.committer.recover(Batch { ranges: &decoded.ranges, rows: &rows })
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
            Err(damage @ Error::Corrupt { offset, .. }) => {
                match tree.lose_row(key, offset).lift() {
                    // The row would stay, and could read as current if the damage passed.
                    Err(Error::ReadOnly) => Err(damage),
                    lost => lost.map(|()| false),
                }
            }
            result => result.map(|()| true),
        }
    }

    fn undo_unfinished_loads(&self, catalog: &Catalog) -> Result<()> {
        for id in catalog.unfinished_loads()? {
            tracing::info!(table = id.0, "undoing an unfinished bulk load");
            self.committer.recover(Batch {
                ranges: &[id.range()],
                rows: &[Row::new(&loading_key(id), None)],
            })?;
        }
        Ok(())
    }
}
