//! Reading one key. When its pages are in memory, this takes no lock and writes to no cache line
//! that another reader uses.

use smallvec::{Array, SmallVec};
use tierstone_blockmgr::Result;

use super::Reader;
use crate::cache::Found;
use crate::memory::Guard;
use crate::mvcc::{Snapshot, Source};
use crate::node::{Base, Leaf, Side, resident_leaf};
use crate::page::{Commit, Large, Loss, Stored};

/// Receives a value. Values are copied out so that no caller's code runs pinned to an epoch,
/// where it could stop all reclamation.
pub trait ValueBuffer {
    /// Takes a copy of a value in a page.
    fn copy_from(&mut self, value: &[u8]);
    /// Takes a large value.
    fn adopt(&mut self, value: Vec<u8>);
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
    NeedsBase,
    /// Only a registered snapshot can tell.
    NeedsSnapshot,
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
            leaf.prefetch_overlay();
            overlay.get().get(key, at()).inspect(|_| overlay.note_read())
        });
        let Some(ranges) = source.confirm(guard) else { return Probe::Stale };
        let mut loss = None;
        if !ranges.is_empty() && ranges.touch(key) {
            loss = ranges.losses.find(key);
            let written = version.map_or(Commit::ZERO, |version| version.commit());
            match self.snapshot {
                None => return Probe::NeedsSnapshot,
                Some(at) if ranges.hides(key, written, at.commit()) => return Probe::Done(false),
                Some(_) => {}
            }
        }
        let value = match (version, rows) {
            (Some(version), _) => Some(Stored::of(version.value())),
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

    #[inline]
    fn probe_resident(&mut self, source: Source, leaf: &Leaf, guard: &Guard) -> Probe {
        leaf.prefetch_rows();
        let probe = self.probe(source, leaf, Rows::Resident, guard);
        if let Probe::Done(_) = probe {
            self.reader.hits.increment();
        }
        probe
    }

    /// Looks again, reading whatever pages it takes.
    fn probe_slowly(&mut self) -> Result<Probe> {
        let Reader { cache, mvcc, nodes, memory, .. } = self.reader;
        let source = Source::new(mvcc, self.snapshot, &memory.pin());
        let node = cache.locate(source.top(nodes), self.key, Side::At, None)?;
        let probe = self.probe_resident(source, node.leaf(), &memory.pin());
        if !matches!(probe, Probe::NeedsBase) {
            cache.make_room();
            return Ok(probe);
        }
        let is_intact = source
            .confirm(&memory.pin())
            .is_some_and(|ranges| ranges.losses.find(self.key).is_none());
        let found = Found { top: source.top(nodes), leaf: node.leaf(), key: self.key };
        Ok(match cache.fetch_row(found, is_intact)? {
            Some(base) => self.probe(source, node.leaf(), Rows::Fetched(&base), &memory.pin()),
            None => Probe::Stale,
        })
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
                // A snapshot keeps a large value from being freed when it is overwritten.
                Probe::NeedsSnapshot | Probe::Large(_) if snapshot.is_none() => {
                    own = Some(self.reader.mvcc.snapshot());
                }
                Probe::NeedsSnapshot => unreachable!("there is one"),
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

/// Does the work of [`Reader::get`].
#[inline]
pub(super) fn look_up(
    reader: &Reader,
    key: &[u8],
    snapshot: Option<&Snapshot>,
    out: &mut impl ValueBuffer,
) -> Result<bool> {
    let mut lookup = Lookup { reader, key, snapshot, out };
    {
        let guard = reader.memory.pin();
        let source = Source::new(&reader.mvcc, snapshot, &guard);
        if let Some(node) = resident_leaf(source.top(&reader.nodes), key, &guard)
            && let Probe::Done(found) = lookup.probe_resident(source, node.leaf(), &guard)
        {
            return Ok(found);
        }
    }
    lookup.finish()
}
