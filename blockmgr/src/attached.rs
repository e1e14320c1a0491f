//! Readers that are attached to a data file, and the blocks that its writer keeps for them.
//!
//! A reader reads the header, marks that header's sequence on the file, and reads the header
//! again. The writer looks for that mark only after it has replaced both copies. So if the second
//! read shows the same sequence, the writer will find the mark, and keep the checkpoint's pin.
//!
//! A writer that has just opened does not know which free blocks older checkpoints use. It learns
//! that from their free lists, whose places the readers' marks give, and withholds those blocks.

use std::ops::Range;
use std::sync::Arc;

use crate::Result;
use crate::extents::Extents;
use crate::fs::{Access, Dir};
use crate::header::{Header, Manifest};
use crate::marks::{self, SEQUENCES};
use crate::space::{Pin, Withheld};
use crate::store::{BlockManager, Config};

/// No more headers than this can have been written and then lost.
const MOST_LOST: u64 = 1 << 10;

/// What the readers of some earlier headers need.
pub(crate) struct Kept {
    sequences: Range<u64>,
    pin: Arc<Pin>,
    _withheld: Option<Withheld>,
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
        blocks
            .with_devices(|devices| marks::set(&devices.file, header.sequence, header.layout()))?;
        let result = meanwhile(header.manifest);
        let newest = blocks.with_devices(|devices| Header::read(&devices.file))?;
        Ok((newest == header).then_some((blocks, result)))
    }

    /// Whether a writer would notice attached readers. If not, it has to keep them out.
    pub fn can_see_readers(&self) -> Result<bool> {
        self.with_devices(|devices| marks::are_supported(&devices.file))
    }

    /// One of `sequences` that has a reader.
    fn find_reader(&self, sequences: Range<u64>) -> Result<Option<u64>> {
        self.with_devices(|devices| marks::find(&devices.file, sequences))
    }

    /// Whether a reader is attached, to whichever checkpoint.
    pub fn has_readers(&self) -> bool {
        !matches!(self.find_reader(SEQUENCES), Ok(None))
    }

    /// Makes this the file's writer: it writes the header again, and withholds what the readers of
    /// earlier checkpoints may need. Call it after [`BlockManager::load_free_space`].
    pub fn take_over(&self) -> Result<()> {
        let Header { sequence, manifest, .. } = self.header();
        // A reader may have seen a header that a failed sync has since lost.
        let (mut last, limit) = (sequence, (sequence + MOST_LOST).min(SEQUENCES.end));
        while let Some(lost) = self.find_reader(last + 1..limit)? {
            last = lost;
        }
        self.skip_sequences_through(last);
        self.amend(manifest.log)?;

        let sequences = 0..if last > sequence { last + 1 } else { sequence };
        // They may also need any block of this checkpoint, its free list included.
        if let Some((_, pin)) = self.find_reader(sequences.clone())?.zip(self.checkpoint_pin()) {
            let withheld = self.space.withhold(&self.unused_by_readers(sequences.clone())?);
            self.note_untouched();
            self.kept.lock().push(Kept { sequences, pin, _withheld: Some(withheld) });
        }
        Ok(())
    }

    /// The free space that none of the readers of `sequences` can need.
    fn unused_by_readers(&self, sequences: Range<u64>) -> Result<Extents> {
        let (mut unused, mut left) =
            (self.space.with(|space| space.free_extents()), vec![sequences]);
        while let Some(sequences) = left.pop() {
            let Some(found) = self.find_reader(sequences.clone())? else { continue };
            let layout = self.with_devices(|devices| marks::layout(&devices.file, found))?;
            match layout.map(|layout| self.read_free_list(layout, self.file_size())) {
                Some(Ok(free)) => [unused, _] = unused.split_by(&free),
                _ if self.find_reader(found..found + 1)?.is_none() => {}
                // There is no telling what it needs.
                _ => return Ok(Extents::default()),
            }
            left.extend([sequences.start..found, found + 1..sequences.end]);
        }
        Ok(unused)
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
        // In doubt it stays, until the next look.
        self.kept
            .lock()
            .retain(|kept| !matches!(self.find_reader(kept.sequences.clone()), Ok(None)));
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
