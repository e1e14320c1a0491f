//! The rows of a *history*: versions that frozen snapshots read from disk. No checkpoint holds them.
//!
//! One tree gives each key a number. The other has the versions by that number, the newest first.
//! So a reader finds its own with two searches, however many a key has.
//!
//! ```text
//! keys:      key -> number (u64), its oldest commit (u64)
//! versions:  number (u64), !commit (u64), whether it is a deletion (u8) -> value
//! ```

use super::key::{Commit, Key, KeyRange};

/// What the first tree has for a key.
#[derive(Clone, Copy)]
pub(crate) struct Lineage {
    pub number: u64,
    pub oldest: Commit,
}

fn join(first: u64, second: u64) -> [u8; 16] {
    (u128::from(first) << 64 | u128::from(second)).to_be_bytes()
}

fn split(bytes: &[u8]) -> (u64, u64) {
    let both = u128::from_be_bytes(*bytes.first_chunk().expect("this process wrote it"));
    ((both >> 64) as u64, both as u64)
}

impl Lineage {
    pub fn encode(self) -> [u8; 16] {
        join(self.number, self.oldest.0)
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let (number, oldest) = split(bytes);
        Self { number, oldest: Commit(oldest) }
    }

    /// The key of one of its versions in the second tree.
    pub fn version_key(self, commit: Commit, is_deletion: bool) -> Key {
        join(self.number, !commit.0).into_iter().chain([is_deletion.into()]).collect()
    }

    /// The commit in such a key, and whether it is a deletion.
    pub fn decode_version(key: &[u8]) -> (Commit, bool) {
        (Commit(!split(key).1), key.last() == Some(&1))
    }

    /// The keys of its versions up to `at`, unless it has none.
    pub fn up_to(self, at: Commit) -> Option<KeyRange> {
        (self.oldest <= at)
            .then(|| KeyRange::new(&join(self.number, !at.0), &join(self.number + 1, 0)))
    }
}
