//! Readers that are attached to a data file, and the blocks that its writer keeps for them.
//!
//! A reader reads the header, marks that header's sequence on the file, and reads the header
//! again. The writer looks for that mark only after it has replaced both copies. So if the second
//! read shows the same sequence, the writer will find the mark, and keep the checkpoint's pin.
//!
//! A writer that has just opened does not know which free blocks older checkpoints use. So a reader
//! also marks where its checkpoint ends, and all that is free before there is withheld.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use crate::address::SECTOR;
use crate::fs::{Access, Dir, NamedFile};
use crate::header::{Header, Manifest};
use crate::space::{Pin, Withheld};
use crate::store::{BlockManager, Config};
use crate::{Error, Result};

/// Part of the format: the marks of sequences, and those of ends, in sectors.
const SEQUENCES: Range<u64> = 0..1 << 55;
const ENDS: Range<u64> = 1 << 56..1 << 57;

/// What the readers of some earlier headers need.
pub(crate) struct Kept {
    sequences: Range<u64>,
    pin: Arc<Pin>,
    _withheld: Option<Withheld>,
}

fn is_unsupported(error: &Error) -> bool {
    matches!(error, Error::Io { cause, .. } if cause.kind() == ErrorKind::Unsupported)
}

/// Where there can be no marks, there are none.
fn find_mark(file: &NamedFile, marks: Range<u64>) -> Result<Option<u64>> {
    match marks.is_empty() {
        true => Ok(None),
        false => file.find_mark(marks).or_else(|e| is_unsupported(&e).then_some(None).ok_or(e)),
    }
}

fn highest_mark(file: &NamedFile, mut marks: Range<u64>) -> Result<Option<u64>> {
    let mut highest = None;
    // By halves, since another program's lock could cover very many.
    while !marks.is_empty() {
        let middle = if highest.is_none() { marks.start } else { marks.start.midpoint(marks.end) };
        match find_mark(file, middle..marks.end)? {
            Some(mark) => (highest, marks.start) = (Some(mark), mark + 1),
            None => marks.end = middle,
        }
    }
    Ok(highest)
}

impl BlockManager {
    /// Opens a data file for reading, at a checkpoint that a writer will keep until this is closed.
    /// That was the newest throughout `meanwhile`. `None` means that a writer has moved on, and
    /// the caller should try again. So should it after damage, which may be a header half written.
    pub fn attach<R>(
        dir: &Dir,
        name: &str,
        config: &Config,
        meanwhile: impl FnOnce(Manifest) -> R,
    ) -> Result<Option<(Self, R)>> {
        let config = Config { read_only: true, ..config.clone() };
        let mut blocks =
            Self::with_file(dir, dir.open(name, Access::Read, config.direct_io)?, &config)?;
        blocks.is_attached = true;
        let header = blocks.header();
        let marks = [SEQUENCES.start + header.sequence, ENDS.start + header.file_end() / SECTOR];
        match blocks.with_devices(|devices| marks.iter().try_for_each(|&m| devices.file.mark(m))) {
            // A writer then takes the directory for itself, so there is none.
            Err(error) if is_unsupported(&error) => {}
            other => other?,
        }
        let result = meanwhile(header.manifest);
        let newest = blocks.with_devices(|devices| Header::read(&devices.file))?;
        Ok((newest == header).then_some((blocks, result)))
    }

    /// Whether a writer would notice attached readers. If not, it has to keep them out.
    pub fn can_see_readers(&self) -> Result<bool> {
        match self.with_devices(|devices| devices.file.find_mark(SEQUENCES)) {
            Err(error) if is_unsupported(&error) => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Makes this the file's writer: it writes the header again, and withholds what the readers of
    /// earlier checkpoints may need. Call it after [`BlockManager::load_free_space`].
    pub fn take_over(&self) -> Result<()> {
        let Header { sequence, manifest, .. } = self.header();
        // A reader may have seen a header that a failed sync has since lost.
        let later = sequence + 1..(sequence + (1 << 20)).min(SEQUENCES.end);
        let lost = self.with_devices(|devices| highest_mark(&devices.file, later))?;
        lost.inspect(|&sequence| self.skip_sequences_through(sequence));
        self.amend(manifest.log)?;

        let sequences = SEQUENCES.start..lost.map_or(sequence, |lost| lost + 1);
        let end =
            self.with_devices(|devices| match find_mark(&devices.file, sequences.clone())? {
                Some(_) => highest_mark(&devices.file, ENDS),
                None => Ok(None),
            })?;
        // They may also need any block of this checkpoint, its free list included.
        if let Some((end, pin)) = end.zip(self.checkpoint_pin()) {
            let withheld = self.space.withhold((end - ENDS.start).saturating_mul(SECTOR));
            self.note_untouched();
            self.kept.lock().push(Kept { sequences, pin, _withheld: Some(withheld) });
        }
        Ok(())
    }

    /// Ends the pins of headers that both copies have left behind, once no reader needs them.
    pub(crate) fn supersede(&self, headers: impl Iterator<Item = (u64, Arc<Pin>)>) {
        let kept =
            |(sequence, pin)| Kept { sequences: sequence..sequence + 1, pin, _withheld: None };
        self.kept.lock().extend(headers.map(kept));
        self.forget_departed_readers();
    }

    /// Frees what was kept for readers that have closed or died.
    pub fn forget_departed_readers(&self) {
        self.kept.lock().retain(|kept| {
            let mark =
                self.with_devices(|devices| find_mark(&devices.file, kept.sequences.clone()));
            // In doubt it stays, until the next look.
            !matches!(mark, Ok(None))
        });
    }

    /// The part of [`BlockManager::held`] that only attached readers need.
    pub fn held_for_readers(&self) -> u64 {
        let kept = self.kept.lock();
        // Several headers can name one checkpoint, and the newest may be among them.
        let is_only_kept = |pin: &&Arc<Pin>| {
            kept.iter().filter(|other| Arc::ptr_eq(pin, &other.pin)).count()
                == Arc::strong_count(pin)
        };
        let pins = kept.iter().map(|kept| &kept.pin).filter(is_only_kept);
        if kept.is_empty() { 0 } else { self.space.held_only_by(pins.map(|pin| &**pin)) }
    }
}
