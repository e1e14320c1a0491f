//! What an attached reader tells the writer, through the marks that it sets on the data file.
//!
//! One mark stands for its header's sequence. Eight more spell out, 32 bits each, where that
//! checkpoint's free list and its end are. Their places are part of the format.

use std::io::ErrorKind;
use std::ops::Range;

use crate::address::{Address, SECTOR};
use crate::fs::NamedFile;
use crate::header::{DATA_START, Layout};
use crate::{Error, Result};

pub(crate) const SEQUENCES: Range<u64> = 0..1 << 55;

const FIRST_WORD: u64 = 1 << 59;
const WORDS: usize = (Address::LEN + size_of::<u64>()) / 4;
/// Sequences that are this far apart share the places of their words.
const SEQUENCES_APART: u64 = 1 << 24;

/// The marks of which one gives word `i` of a sequence.
fn word_marks(sequence: u64, i: usize) -> Range<u64> {
    let start = FIRST_WORD + ((sequence % SEQUENCES_APART * WORDS as u64 + i as u64) << 32);
    start..start + (1 << 32)
}

/// `None` in place of the error from a file system that has no marks.
fn if_supported<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Io { cause, .. }) if cause.kind() == ErrorKind::Unsupported => Ok(None),
        other => other.map(Some),
    }
}

pub(crate) fn are_supported(file: &NamedFile) -> Result<bool> {
    Ok(if_supported(file.find_mark(SEQUENCES))?.is_some())
}

/// Where there are no marks it does nothing. A writer then takes the directory for itself.
pub(crate) fn set(file: &NamedFile, sequence: u64, layout: Layout) -> Result<()> {
    let bytes = [&layout.free_list.0[..], &layout.end.to_le_bytes()].concat();
    let words = bytes.as_chunks().0.iter().enumerate();
    let words =
        words.map(|(i, &word)| word_marks(sequence, i).start + u64::from(u32::from_le_bytes(word)));
    // The sequence comes last, so that whoever finds it finds the words too.
    if_supported(words.chain([sequence]).try_for_each(|mark| file.mark(mark))).map(drop)
}

/// One of `marks` that a reader has set.
pub(crate) fn find(file: &NamedFile, marks: Range<u64>) -> Result<Option<u64>> {
    if marks.is_empty() { Ok(None) } else { Ok(if_supported(file.find_mark(marks))?.flatten()) }
}

/// What the readers of `sequence` say of its checkpoint, unless a word is missing or in doubt.
pub(crate) fn layout(file: &NamedFile, sequence: u64) -> Result<Option<Layout>> {
    let mut bytes = [0; 4 * WORDS];
    for (i, word) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
        let marks = word_marks(sequence, i);
        let Some(mark) = find(file, marks.clone())? else { return Ok(None) };
        if find(file, marks.start..mark)?.or(find(file, mark + 1..marks.end)?).is_some() {
            return Ok(None);
        }
        *word = ((mark - marks.start) as u32).to_le_bytes();
    }
    let parts = bytes.first_chunk().zip(bytes.last_chunk());
    let layout = parts
        .map(|(&list, &end)| Layout { free_list: Address(list), end: u64::from_le_bytes(end) });
    Ok(layout.filter(|layout| layout.end >= DATA_START && layout.end.is_multiple_of(SECTOR)))
}
