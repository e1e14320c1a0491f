//! Reading a log that its writer may be adding to, and deleting.
//!
//! A record that is missing when it is looked for may be written and synced a moment later. So
//! what the log vouches for is found first, by a [`Survey`], and the replay is held only to that.

use std::io::ErrorKind;

use tierstone_blockmgr::SegmentId;
use tierstone_blockmgr::fs::Dir;
use tierstone_btree::Commit;

use super::record::Head;
use super::segment::{HEADER_LEN, file_name, list_from};
use super::window::Window;
use crate::error::{Error, Lift, Result};

/// How far one generation of the log had got.
#[derive(Clone, Copy)]
pub(crate) struct Survey {
    generation: u64,
    /// Every commit that was acknowledged before the survey is at most this, or in a checkpoint.
    pub(super) last: Commit,
    /// Every commit up to this had been synced.
    pub(super) vouched: Commit,
}

/// Segments that stay readable though they are deleted, and how far to read them.
pub(crate) struct LiveLog {
    pub(super) windows: Vec<Window>,
    pub(super) survey: Survey,
}

/// The segments from `start` on, but for a last one that is empty. That one is still private to its
/// writer, who may have been killed.
fn list_written(dir: &Dir, start: SegmentId) -> Result<Vec<SegmentId>> {
    let mut ids = list_from(dir, start)?;
    if let Some(&last) = ids.last().filter(|&&last| last != start)
        && dir.has_empty(&file_name(last)).lift()?
    {
        ids.pop();
    }
    Ok(ids)
}

impl Survey {
    /// Reads the heads of the segments from `start` on.
    pub fn take(dir: &Dir, start: SegmentId) -> Result<Self> {
        let mut survey =
            Self { generation: start.generation, last: Commit::ZERO, vouched: Commit::ZERO };
        for id in list_written(dir, start)? {
            let mut window = match Window::open(dir, id) {
                // A checkpoint has taken its place, or else the replay will miss it too.
                Err(Error::Io { cause, .. }) if cause.kind() == ErrorKind::NotFound => continue,
                other => other?,
            };
            let mut offset = HEADER_LEN as u64;
            while let Some(head @ Head { payload: Some((len, _)), .. }) = window.head(offset)? {
                survey.note(head);
                offset += Head::LEN as u64 + u64::from(len);
            }
            window.search(offset, |head| survey.note(head))?;
        }
        Ok(survey)
    }

    fn note(&mut self, head: Head) {
        self.last = self.last.max(head.payload.map_or(head.synced, |_| head.commit));
        self.vouched = self.vouched.max(head.synced);
    }

    /// Whether it holds for a log that has come to start at `start`.
    pub fn covers(&self, start: SegmentId) -> bool {
        self.generation == start.generation
    }

    /// Opens the segments from `start` on.
    pub fn open(self, dir: &Dir, start: SegmentId) -> Result<LiveLog> {
        let windows = list_written(dir, start)?.into_iter().map(|id| Window::open(dir, id));
        Ok(LiveLog { windows: windows.collect::<Result<_>>()?, survey: self })
    }
}
