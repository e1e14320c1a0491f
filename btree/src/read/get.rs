//! Reading one key. When its pages are in memory, this takes no lock and writes to no cache line
//! that another reader uses.

use smallvec::{Array, SmallVec};
use tierstone_blockmgr::Result;

use super::Reader;
use super::history::Recalled;
use crate::cache::Found;
use crate::memory::{Guard, Shared};
use crate::mvcc::{History, Snapshot, Source};
use crate::node::{Base, Change, Leaf, Overlay, Part, Side, Version, patch, resident_leaf_for};
use crate::page::{Commit, Large, Loss, Stored};

/// Receives a value. Values are copied out so that no caller's code runs pinned to an epoch,
/// where it could stop all reclamation.
pub trait ValueBuffer {
    /// Whether a value that lies outside its row has to be read.
    const WANTS_VALUE: bool = true;

    /// Takes a copy of a value in a page.
    fn copy_from(&mut self, value: &[u8]);
    /// Takes a large value.
    fn adopt(&mut self, value: Vec<u8>);
}

/// For asking only whether there is a value.
impl ValueBuffer for () {
    const WANTS_VALUE: bool = false;

    fn copy_from(&mut self, _: &[u8]) {}

    fn adopt(&mut self, _: Vec<u8>) {}
}

impl ValueBuffer for Vec<u8> {
    #[inline]
    fn copy_from(&mut self, value: &[u8]) {
        *self = value.to_vec();
    }

    fn adopt(&mut self, value: Vec<u8>) {
        *self = value;
    }
}

impl<A: Array<Item = u8>> ValueBuffer for SmallVec<A> {
    #[inline]
    fn copy_from(&mut self, value: &[u8]) {
        self.extend_from_slice(value);
    }

    fn adopt(&mut self, value: Vec<u8>) {
        *self = Self::from_vec(value);
    }
}

/// What one look at a leaf found.
enum Probe {
    /// Whether there is a value. It has been copied out.
    Done(bool),
    Large(Large),
    /// Its newest version is a patch. What was written before the commit is hidden.
    Patched(Shared<Overlay>, Commit),
    NeedsBase,
    /// The tree has moved on.
    Stale,
    /// It has no row, and damage may be why.
    Lost(Box<Loss>),
}

/// The rows of a leaf's block that a read has before it.
#[derive(Clone, Copy)]
enum Rows<'a> {
    /// Whichever are in memory. They are the warmer for being used.
    Resident,
    /// Just read for this key, which they have unless the block lacks it.
    Fetched(&'a Base),
}

struct Lookup<'a, B> {
    reader: &'a Reader,
    key: &'a [u8],
    snapshot: Option<&'a Snapshot>,
    /// Later versions are ignored.
    up_to: Commit,
    out: &'a mut B,
}

impl<B: ValueBuffer> Lookup<'_, B> {
    #[inline]
    fn probe(&mut self, source: Source, leaf: &Leaf, rows: Rows, guard: &Guard) -> Probe {
        let key = self.key;
        let overlay = leaf.overlay.load(guard).filter(|_| leaf.overlay_may_have(key));
        // Without a snapshot, the commit is read after the overlay, which may have been pruned
        // of all that an earlier commit would see.
        let at = || self.snapshot.map_or_else(|| self.reader.mvcc.visible(), Snapshot::commit);
        let version = overlay.and_then(|overlay| {
            leaf.prefetch(Part::Versions);
            overlay.get().get(key, at().min(self.up_to)).inspect(|_| overlay.note_read())
        });
        let Some(ranges) = source.confirm(guard) else { return Probe::Stale };
        let (mut loss, mut hidden_before) = (None, Commit::ZERO);
        if !ranges.is_empty() {
            (loss, hidden_before) =
                (ranges.losses.find(key), ranges.hidden_before(key, source.ranges_at));
            if version.map_or(Commit::ZERO, Version::commit) < hidden_before {
                return Probe::Done(false);
            }
        }
        let value = match (version.map(Version::change), rows) {
            (Some(Change::Put(value) | Change::Modified(value)), _) => Some(Stored::Inline(value)),
            (Some(Change::Delete), _) => Some(Stored::Deleted),
            (Some(Change::Patch(..)), _) => {
                return Probe::Patched(overlay.expect("it has the version").share(), hidden_before);
            }
            (None, Rows::Fetched(Base { page, .. })) => {
                page.search(key).ok().map(|i| page.row(i).1)
            }
            (None, Rows::Resident) => match leaf.find_resident(key, guard) {
                Some(value) => value,
                None => return Probe::NeedsBase,
            },
        };
        match value {
            None => loss.map_or(Probe::Done(false), |loss| Probe::Lost(Box::new(loss.clone()))),
            Some(Stored::Deleted) => Probe::Done(false),
            Some(Stored::Large(large)) => Probe::Large(Large::decode(large)),
            Some(Stored::Inline(value)) => {
                self.out.copy_from(value);
                Probe::Done(true)
            }
        }
    }

    /// Looks again, reading whatever pages it takes.
    fn probe_slowly(&mut self) -> Result<Probe> {
        let Reader { cache, mvcc, nodes, memory, .. } = self.reader;
        let source = Source::new(mvcc, self.snapshot, &memory.pin());
        if let Some(history) = source.history()
            && let Some(found) = self.recall(source, history)?
        {
            return Ok(Probe::Done(found));
        }
        let node = self.reader.locate(source, self.key, Side::At, None)?;
        let probe = self.probe(source, node.leaf(), Rows::Resident, &memory.pin());
        if !matches!(probe, Probe::NeedsBase) {
            self.reader.hits.add(matches!(probe, Probe::Done(_)).into());
            cache.make_room();
            return Ok(probe);
        }
        let is_intact = source
            .confirm(&memory.pin())
            .is_some_and(|ranges| ranges.losses.find(self.key).is_none());
        let found = Found { top: source.top(nodes), leaf: node.leaf(), key: self.key };
        let Some(base) = cache.fetch_row(found, is_intact)? else { return Ok(Probe::Stale) };
        let probe = self.probe(source, node.leaf(), Rows::Fetched(&base), &memory.pin());
        if !matches!(probe, Probe::Stale) {
            return Ok(probe);
        }
        // Sweeps elsewhere may come faster than a block can be read.
        let source = source.renewed(&memory.pin());
        if node.leaf().latch.lock().retired {
            return Ok(Probe::Stale);
        }
        Ok(self.probe(source, node.leaf(), Rows::Fetched(&base), &memory.pin()))
    }

    /// Whether there is a value, if a frozen snapshot's history has a version that tells.
    #[cold]
    fn recall(&mut self, source: Source, history: &History) -> Result<Option<bool>> {
        let (reader, key, at) = (self.reader, self.key, source.ranges_at);
        let recalled = Recalled::of_key(reader, history, key, at, B::WANTS_VALUE)?;
        Ok(recalled.map(|Recalled { commit, is_deletion, mut row }| {
            let guard = reader.memory.pin();
            let ranges = source.confirm(&guard).expect("a frozen snapshot stays as it is");
            let found = !is_deletion && commit >= ranges.hidden_before(key, at);
            if found {
                self.out.adopt(row.take_value());
            }
            found
        }))
    }

    /// The value that lies under the key's patches, with those applied. Only a tree that no longer
    /// changes has any.
    #[cold]
    fn patched(&self, overlay: &Overlay, hidden_before: Commit) -> Result<Vec<u8>> {
        let versions = overlay.get(self.key, Commit::MAX).into_iter().flat_map(Version::history);
        let patches: Vec<_> = (versions.take_while(|version| version.commit() >= hidden_before))
            .map_while(|version| match version.change() {
                Change::Patch(offset, bytes) => Some((version.commit(), offset, bytes)),
                _ => None,
            })
            .collect();
        let (up_to, mut value) = (Commit(patches[patches.len() - 1].0.0 - 1), Vec::new());
        let Self { reader, key, snapshot, .. } = *self;
        Lookup { reader, key, snapshot, up_to, out: &mut value }.finish()?;
        patches
            .iter()
            .rev()
            .for_each(|&(_, offset, bytes)| patch(&mut value, offset as usize, bytes));
        Ok(value)
    }

    #[inline(never)]
    fn finish(self) -> Result<bool> {
        let mut own: Option<Snapshot> = None;
        let mut failed = None;
        loop {
            let snapshot = self.snapshot.or(own.as_ref());
            let mut lookup = Lookup { snapshot, out: &mut *self.out, ..self };
            match lookup.probe_slowly()? {
                Probe::Done(found) => return Ok(found),
                Probe::Stale => {}
                Probe::Lost(loss) => return Err(self.reader.cache.storage().lost(&loss)),
                Probe::NeedsBase => unreachable!("it has been fetched"),
                Probe::Large(_) | Probe::Patched(..) if !B::WANTS_VALUE => return Ok(true),
                Probe::Patched(overlay, hidden_before) => {
                    let value = lookup.patched(&overlay, hidden_before)?;
                    self.out.adopt(value);
                    return Ok(true);
                }
                // A snapshot keeps a large value from being freed when it is overwritten.
                Probe::Large(_) if snapshot.is_none() => own = Some(self.reader.mvcc.snapshot()),
                // Compaction may still move it, so a failure counts only if it has stayed put.
                Probe::Large(large) => match failed.take() {
                    Some((before, error)) if before == large => return Err(error),
                    _ => match self.reader.cache.read_large(large) {
                        Ok(value) => {
                            self.out.adopt(value);
                            return Ok(true);
                        }
                        Err(error) => failed = Some((large, error)),
                    },
                },
            }
        }
    }
}

impl Reader {
    /// Does the work of [`Reader::get`] if that takes no I/O. It counts no hit.
    #[inline]
    pub(crate) fn get_resident(
        &self,
        key: &[u8],
        snapshot: Option<&Snapshot>,
        out: &mut impl ValueBuffer,
    ) -> Option<bool> {
        let guard = self.memory.pin();
        let source = Some(Source::new(&self.mvcc, snapshot, &guard))
            .filter(|source| source.history().is_none())?;
        let node = resident_leaf_for(Part::Rows, source.top(&self.nodes), key, &guard)?;
        let mut lookup = Lookup { reader: self, key, snapshot, up_to: Commit::MAX, out };
        match lookup.probe(source, node.leaf(), Rows::Resident, &guard) {
            Probe::Done(found) => Some(found),
            _ => None,
        }
    }

    /// Reads `key` into the empty `out`, and returns whether it has a value.
    pub(crate) fn get(
        &self,
        key: &[u8],
        snapshot: Option<&Snapshot>,
        out: &mut impl ValueBuffer,
    ) -> Result<bool> {
        Lookup { reader: self, key, snapshot, up_to: Commit::MAX, out }.finish()
    }
}
