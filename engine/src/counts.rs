//! How often the database has been called.

use tierstone_blockmgr::striped::Counter;

use crate::stats::OperationStats;

#[derive(Default)]
pub(crate) struct Counts {
    /// Each of these is a cache hit too. It is counted once, since that is a tenth of its time.
    pub resident_gets: Counter,
    pub other_gets: Counter,
    pub scans: Counter,
    puts: Counter,
    deletes: Counter,
    commits: Counter,
}

impl Counts {
    #[inline]
    pub fn commit(&self, puts: usize, deletes: usize) {
        self.commits.increment();
        for (counter, count) in [(&self.puts, puts), (&self.deletes, deletes)] {
            if count > 0 {
                counter.add(count as u64);
            }
        }
    }

    pub fn stats(&self) -> OperationStats {
        OperationStats {
            gets: self.resident_gets.sum() + self.other_gets.sum(),
            scans: self.scans.sum(),
            puts: self.puts.sum(),
            deletes: self.deletes.sum(),
            commits: self.commits.sum(),
        }
    }
}
