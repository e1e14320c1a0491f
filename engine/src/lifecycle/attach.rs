//! Catching a checkpoint and the log after it, while a writer replaces the one and deletes the other.
//!
//! The log is surveyed first. Then the checkpoint is pinned and the log's files are opened, both
//! while one header stands. Only the commits that the survey saw are replayed: a later one might
//! rest on a later checkpoint, as the end of a bulk load does.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tierstone_blockmgr::fs::Dir;
use tierstone_blockmgr::sync::sleep;
use tierstone_blockmgr::{BlockManager, Config};

use super::files::DATA_FILE;
use crate::error::{self, Error, Lift, Result};
use crate::log::{LiveLog, Survey};

/// An attempt takes a few system calls, and is lost only if a checkpoint ends among them.
const ATTEMPTS: u32 = 100_000;

/// What looks like damage is believed after so many pauses, which double from a millisecond.
const DOUBTS: u32 = 8;

type Caught = (BlockManager, Option<LiveLog>);

pub(super) fn attach(dir: &Dir, config: &Config) -> Result<Caught> {
    let (mut survey, mut doubts) = (None, 0);
    for _ in 0..ATTEMPTS {
        match attempt(dir, config, &mut survey) {
            Ok(Some(caught)) => return Ok(caught),
            Ok(None) => {}
            Err(error) if doubts < DOUBTS && may_pass(&error) => {
                sleep(Duration::from_millis(1 << doubts));
                doubts += 1;
            }
            Err(error) => return Err(error),
        }
    }
    let cause =
        io::Error::new(ErrorKind::TimedOut, "its checkpoints follow too closely: try again");
    Err(error::io(dir.path(), "attach to", cause))
}

/// Whether it could be a header that is half written, or a segment that was not needed after all or
/// has yet to get its permissions.
fn may_pass(error: &Error) -> bool {
    match error {
        Error::Io { cause, .. } => {
            matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied)
        }
        Error::Corrupt { .. } | Error::Foreign { .. } | Error::NewerFormat { .. } => true,
        _ => false,
    }
}

fn attempt(dir: &Dir, config: &Config, survey: &mut Option<Survey>) -> Result<Option<Caught>> {
    let attached = BlockManager::attach(dir, DATA_FILE, config, |manifest| {
        let start = manifest.log?;
        survey.filter(|survey| survey.covers(start)).map(|survey| survey.open(dir, start))
    });
    let Some((blocks, log)) = attached.lift()? else { return Ok(None) };
    match (blocks.manifest().log, log) {
        (Some(start), None) => {
            drop(blocks);
            *survey = Some(Survey::take(dir, start)?);
            Ok(None)
        }
        (_, log) => Ok(Some((blocks, log.transpose()?))),
    }
}
