//! What damage has cost the tree, once the damaged blocks are no longer in it.
//!
//! ```text
//! the number of orphanings (varint)
//! for each lost range, ascending: the damage's offset (varint), its start and its end (strings)
//! ```

use tierstone_blockmgr::wire::{Reader, put_varint};

use super::key::KeyRange;

/// Keys of which any that has no row may have had one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Loss {
    pub range: KeyRange,
    /// Where the damaged block was.
    pub offset: u64,
}

/// The list that a checkpoint keeps.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// Sorted and disjoint.
    pub(crate) lost: Vec<Loss>,
    /// How often a damaged block has gone that others may have been reached through. Those are
    /// orphans: neither used nor free.
    pub(crate) orphanings: u64,
}

impl Losses {
    /// Gives `None` if the bytes are not such a list.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let orphanings = reader.varint().filter(|&count| count < 1 << 55)?;
        let mut lost: Vec<Loss> = Vec::new();
        while !reader.is_empty() {
            let (offset, range) =
                (reader.varint()?, KeyRange::new(reader.sized()?, reader.sized()?));
            if range.is_empty() || lost.last().is_some_and(|last| range.start < last.range.end) {
                return None;
            }
            lost.push(Loss { range, offset });
        }
        Some(Self { lost, orphanings })
    }

    /// The bytes to store.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        put_varint(&mut bytes, self.orphanings);
        for Loss { range, offset } in &self.lost {
            put_varint(&mut bytes, *offset);
            for key in [&range.start, &range.end] {
                put_varint(&mut bytes, key.len() as u64);
                bytes.extend_from_slice(key);
            }
        }
        bytes
    }

    /// The losses that have keys in `range`, ascending.
    pub(crate) fn within(&self, range: &KeyRange) -> &[Loss] {
        let rest = &self.lost[self.lost.partition_point(|loss| loss.range.end <= range.start)..];
        &rest[..rest.partition_point(|loss| loss.range.start < range.end)]
    }

    pub(crate) fn find(&self, key: &[u8]) -> Option<&Loss> {
        let at = self.lost.partition_point(|loss| &loss.range.end[..] <= key);
        self.lost.get(at).filter(|loss| loss.range.contains(key))
    }

    pub(crate) fn add(&mut self, loss: Loss) {
        self.remove(&loss.range);
        let at = self.lost.partition_point(|other| other.range.start < loss.range.start);
        self.lost.insert(at, loss);
        self.lost.dedup_by(|next, before| {
            let joins = before.range.end == next.range.start && before.offset == next.offset;
            if joins {
                before.range.end = std::mem::take(&mut next.range.end);
            }
            joins
        });
    }

    pub(crate) fn remove(&mut self, range: &KeyRange) {
        if self.within(range).is_empty() {
            return;
        }
        let rest = |&Loss { range: ref lost, offset }| {
            lost.without(range).map(move |range| Loss { range, offset })
        };
        self.lost = self.lost.iter().flat_map(rest).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_ranges_join_split_and_survive_encoding() {
        let loss = |start: &str, end: &str| Loss {
            range: KeyRange::new(start.as_bytes(), end.as_bytes()),
            offset: 9,
        };
        let mut losses = Losses::default();
        [loss("m", "p"), loss("a", "c"), loss("n", "t")].into_iter().for_each(|l| losses.add(l));
        assert_eq!(losses.lost, [loss("a", "c"), loss("m", "t")]);
        losses.remove(&KeyRange::new(b"b", b"n"));
        losses.remove(&KeyRange::new(b"p", b"q"));
        assert_eq!(losses.lost, [loss("a", "b"), loss("n", "p"), loss("q", "t")]);
        assert_eq!((losses.find(b"o"), losses.find(b"p")), (Some(&loss("n", "p")), None));
        assert_eq!(losses.within(&KeyRange::new(b"b", b"q")), [loss("n", "p")]);
        assert_eq!(Losses::decode(&losses.encode()), Some(losses));
    }
}
