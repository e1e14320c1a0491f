//! What has been written to one table.

use tierstone_btree::{Commit, KeyRange};

use super::Cause;
use super::probe::Probe;
use super::ranges::Ranges;
use super::run::Run;
use crate::catalog::TableId;

#[derive(Default)]
pub(super) struct Writes {
    /// The oldest first.
    runs: Vec<Run>,
    ranges: Ranges,
    /// A range around all that has been given up, and the last commit among that.
    forgotten: Option<(Commit, KeyRange)>,
    newest: Commit,
    run_bytes: usize,
}

impl Writes {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.run_bytes + self.ranges.bytes()
    }

    #[inline]
    pub fn newest(&self) -> Commit {
        self.newest
    }

    #[inline]
    pub fn add_key(&mut self, key: &[u8], commit: Commit) {
        self.newest = commit;
        if let Some(last) = self.runs.last_mut() {
            let before = last.bytes();
            if last.add(key, commit) {
                self.run_bytes += last.bytes() - before;
                return;
            }
        }
        let mut run = Run::new(commit);
        run.add(key, commit);
        self.run_bytes += run.bytes();
        self.runs.push(run);
    }

    pub fn add_range(&mut self, range: KeyRange, commit: Commit) {
        self.newest = commit;
        self.ranges.add(range, commit);
    }

    /// A commit that defeats the transaction.
    pub fn find(&mut self, table: TableId, probe: &mut Probe) -> Option<(Cause, Commit)> {
        let (since, footprint) = (probe.since, probe.footprint);
        let is_new = |(commit, _): &&(Commit, KeyRange)| *commit > since;
        let overlaps = |(_, range): &&(Commit, KeyRange)| footprint.overlaps(range);
        if let Some(commit) = self.ranges.find(|| table.range(), probe) {
            return Some((Cause::Range, commit));
        }
        let (mut found, mut has_sorted) = (None, false);
        for run in self.runs.iter_mut().rev().take_while(|run| run.newest > since) {
            has_sorted |= run.sort_if_due();
            found = run.find(|| table.range(), probe);
            if found.is_some() {
                break;
            }
        }
        if has_sorted {
            self.join_runs();
        }
        found.or_else(|| {
            Some((Cause::Forgotten, self.forgotten.iter().filter(is_new).find(overlaps)?.0))
        })
    }

    /// Keeps the sorted runs few, as their sizes double.
    fn join_runs(&mut self) {
        for mut run in std::mem::take(&mut self.runs) {
            while let Some(before) = self.runs.last_mut()
                && before.absorb(&run)
            {
                run = self.runs.pop().expect("it is there");
            }
            self.runs.push(run);
        }
        self.run_bytes = self.runs.iter().map(Run::bytes).sum();
    }

    /// Makes the oldest evidence smaller and less exact. Returns whether there was any.
    pub fn blur(&mut self) -> bool {
        let with_keys = self.runs.partition_point(|run| !run.has_keys());
        let (commit, mut range) = if self.ranges.bytes() > self.run_bytes {
            self.ranges.forget_oldest().expect("they have bytes")
        } else if let Some(run) = self.runs.get_mut(with_keys) {
            self.run_bytes -= run.bytes();
            run.forget_keys();
            self.run_bytes += run.bytes();
            return true;
        } else if self.runs.is_empty() {
            return false;
        } else {
            let mut oldest = self.runs.remove(0);
            self.run_bytes -= oldest.bytes();
            (oldest.newest, oldest.forget_keys().clone())
        };
        let earlier = self.forgotten.take().inspect(|(_, earlier)| range.widen(earlier));
        self.forgotten = Some((earlier.map_or(commit, |(at, _)| at.max(commit)), range));
        true
    }

    pub fn forget_through(&mut self, commit: Commit) {
        let old = self.runs.partition_point(|run| run.newest <= commit);
        self.run_bytes -= self.runs.drain(..old).map(|run| run.bytes()).sum::<usize>();
        self.ranges.forget_through(commit);
        self.forgotten.take_if(|(at, _)| *at <= commit);
    }
}
