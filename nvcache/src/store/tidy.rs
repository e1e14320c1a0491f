//! Taking freed blocks off the medium, so that a restart does not bring them back.
//!
//! A free itself writes nothing. A zone is put right once a good part of it has been freed, and at
//! a close, which makes the cost a small share of what writing the blocks did.

use std::cmp::Reverse;
use std::io;
use std::time::Instant;

use super::{Store, Writer};

/// The zones that one round looks at, and the most that it puts right.
const ROUND: (usize, usize) = (1 << 16, 256);

impl Store {
    /// Puts right some of the zones where freed blocks are over a quarter of the live ones, for as
    /// long as it `goes_on`.
    pub fn tidy(&self, round: usize, goes_on: impl Fn() -> bool) {
        let (zones, index) = (self.geometry.zones(), &self.index);
        let some =
            (0..zones.min(ROUND.0)).map(|n| (round.wrapping_mul(ROUND.0) % zones + n) % zones);
        let due = some.filter(|&zone| index.freed(zone) > index.live(zone) / 4);
        _ = due.take(ROUND.1).take_while(|_| goes_on()).try_for_each(|zone| self.tidy_zone(zone));
    }

    /// Puts right every zone that there is time for, the worst first.
    pub fn tidy_until(&self, deadline: Instant) {
        let freed = |zone| (Reverse(self.index.freed(zone)), zone);
        let mut zones =
            Vec::from_iter((0..self.geometry.zones()).map(freed).filter(|it| it.0.0 > 0));
        zones.sort_unstable();
        let in_time = zones.into_iter().take_while(|_| Instant::now() < deadline);
        _ = in_time.map(|(_, zone)| zone).try_for_each(|zone| self.tidy_zone(zone));
    }

    fn tidy_zone(&self, zone: usize) -> io::Result<()> {
        let writer = self.writers().find(|writer| writer.zones.own.contains(&zone));
        let mut writer = writer.expect("every zone is in a part");
        self.index.clear_freed(zone);
        let outcome = if self.has_summaries() { writer.relist(zone) } else { writer.bury(zone) };
        self.noting_failed_write(outcome)
    }
}

impl Writer<'_> {
    /// Erases the entries of a mapped zone that are not indexed.
    fn bury(&mut self, zone: usize) -> io::Result<()> {
        for entry in self.walk(zone)?.entries {
            if self.store.index.get(entry.hash()).is_none_or(|slot| slot.place != entry.place()) {
                self.erase_at(entry.range)?;
            }
        }
        Ok(())
    }
}
