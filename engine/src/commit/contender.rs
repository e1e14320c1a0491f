//! What a transaction does between its attempts: at first it backs off, and then it claims its keys.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use tierstone_blockmgr::sync::sleep;

use super::claims::{Turn, Wanted};
use super::committer::Committer;
use super::evidence::Cause;
use super::footprint::Footprint;
use crate::catalog::TableId;
use crate::error::Result;

/// A turn costs others more than a retry does. So a transaction gets one only once it has lost this
/// often and for this long, or else three times as often.
const LOSSES_FOR_A_TURN: (u32, Duration) = (3, Duration::from_millis(10));

/// A turn lasts so many times as long as the transaction's work takes, and this much more.
const LENGTH_OF_A_TURN: (u32, Duration) = (3, Duration::from_millis(20));

/// How often a turn that has proved too short is made half as long again, whatever the reason.
const MOST_STRETCHES: u32 = 2;

/// How a commit has lost.
#[derive(Clone, Copy)]
pub(crate) struct Loss {
    pub(super) cause: Cause,
    pub(super) table: TableId,
}

/// One call that runs a transaction until it commits.
#[derive(Default)]
pub(crate) struct Contender {
    losses: u32,
    first_loss: Option<Instant>,
    /// That of its next turn.
    length: Duration,
    stretches: u32,
    /// The tables in which it has lost during a turn, over keys that its attempt before did not have.
    surprises: Vec<TableId>,
    /// Those where that has happened twice, as at the head of a queue. It claims all of them.
    whole_tables: Vec<TableId>,
    wanted: Option<Wanted>,
}

impl Contender {
    /// Notes the loss of an attempt whose work took `time`.
    pub fn lose(
        &mut self,
        Loss { cause, table }: Loss,
        footprint: Footprint,
        time: Duration,
        turn: Option<&Turn>,
    ) {
        self.losses = self.losses.saturating_add(1);
        let losing_for = self.first_loss.get_or_insert_with(Instant::now).elapsed();
        // Work that overran its turn may have been waiting for a write which that very turn held up.
        let work = time.saturating_sub(turn.map_or(Duration::ZERO, |_| self.length));
        if turn.is_some_and(|turn| !turn.is_intact()) && self.stretches < MOST_STRETCHES {
            (self.length, self.stretches) = (self.length * 3 / 2, self.stretches + 1);
        }
        self.length = self.length.max(work * LENGTH_OF_A_TURN.0 + LENGTH_OF_A_TURN.1);
        match turn {
            None => {}
            Some(turn) if turn.covers(footprint, table) => {}
            Some(_) if self.surprises.contains(&table) => self.whole_tables.push(table),
            Some(_) => self.surprises.push(table),
        }
        let (often, long) = LOSSES_FOR_A_TURN;
        if self.losses >= often && losing_for >= long
            || self.losses >= 3 * often
            || matches!(cause, Cause::Forgotten)
        {
            self.wanted = Some(Wanted::new(footprint, &self.whole_tables));
        }
    }

    /// Waits before the next attempt, which must begin and end while the result lives.
    #[inline]
    pub fn await_attempt<'a>(&mut self, committer: &'a Committer) -> Result<Option<Turn<'a>>> {
        let Some(wanted) = self.wanted.take() else {
            if self.losses > 1 {
                // At random, so that the losers do not meet again.
                let longest = Duration::from_micros(5 << self.losses.min(10));
                sleep(longest * (RandomState::new().hash_one(self.losses) % 256) as u32 / 256);
            }
            return Ok(None);
        };
        committer.await_turn(wanted, self.length).map(Some)
    }
}
