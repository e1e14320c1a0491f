//! What the database should hold, and what it may hold after a crash.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::rc::Rc;

use tierstone::{Bytes, Db, Durability, Result};

pub(super) type Rows = BTreeMap<Vec<u8>, Bytes>;
pub(super) type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

#[derive(Clone)]
pub(super) enum Op {
    Set(String, Vec<u8>, Option<Bytes>),
    DeleteRange(String, Bounds),
    Create(String),
    Rename(String, String),
    Drop(String),
}

/// Every table's rows.
#[derive(Clone, PartialEq)]
pub(super) struct State(pub BTreeMap<String, Rows>);

impl State {
    pub fn read(db: &Db) -> Result<Self> {
        let rows = |name: String| {
            let rows = db.open_table(&name)?.scan(..).map(|row| row.map(|(k, v)| (k.to_vec(), v)));
            Ok((name, rows.collect::<Result<_>>()?))
        };
        Ok(Self(db.tables()?.into_iter().map(rows).collect::<Result<_>>()?))
    }

    pub fn apply(&mut self, commit: &[Op]) {
        for op in commit.iter().cloned() {
            match op {
                Op::Set(table, key, Some(value)) => drop(self.rows(&table).insert(key, value)),
                Op::Set(table, key, None) => drop(self.rows(&table).remove(&key)),
                Op::DeleteRange(table, bounds) => {
                    self.rows(&table).retain(|key, _| !bounds.contains(key))
                }
                Op::Create(table) => drop(self.0.entry(table).or_default()),
                Op::Rename(from, to) => {
                    let rows = self.0.remove(&from).expect("the table exists");
                    self.0.insert(to, rows);
                }
                Op::Drop(table) => drop(self.0.remove(&table)),
            }
        }
    }

    fn rows(&mut self, table: &str) -> &mut Rows {
        self.0.get_mut(table).expect("the table exists")
    }

    fn after(&self, commit: &[Op]) -> Self {
        let mut state = self.clone();
        state.apply(commit);
        state
    }

    pub fn row_count(&self) -> u64 {
        self.0.values().map(|rows| rows.len() as u64).sum()
    }

    /// A few words on how `other` differs.
    pub fn difference(&self, other: &Self) -> String {
        if !self.0.keys().eq(other.0.keys()) {
            return format!("tables {:?} for {:?}", other.0.keys(), self.0.keys());
        }
        let differing = self.0.iter().flat_map(|(name, ours)| {
            let theirs = &other.0[name];
            let len = |rows: &Rows, key| rows.get::<Vec<u8>>(key).map(Bytes::len);
            let keys = ours
                .keys()
                .chain(theirs.keys())
                .filter(move |&key| ours.get(key) != theirs.get(key));
            keys.map(move |key| {
                format!(
                    "{name} {:.40} has {:?} bytes for {:?}",
                    key.escape_ascii().to_string(),
                    len(theirs, key),
                    len(ours, key)
                )
            })
        });
        differing.take(4).collect::<Vec<_>>().join("; ")
    }
}

/// What a commit is promised to survive.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Survives {
    Nothing,
    Kill,
    PowerLoss,
}

impl Survives {
    pub fn commit_of(durability: Durability) -> Self {
        match durability {
            Durability::Sync => Self::PowerLoss,
            Durability::Buffered => Self::Kill,
            _ => Self::Nothing,
        }
    }
}

/// The commits since the last state that was surely on disk.
pub(super) struct History {
    pub now: State,
    base: State,
    commits: Vec<Vec<Op>>,
    /// How many of them must survive a kill.
    promised: usize,
    /// Commits that failed since the last that succeeded. One of them may yet turn up.
    doubts: Vec<Vec<Op>>,
    /// Tells whether a real disk still has power. A call that returns after the cut promises nothing.
    pub has_power: Option<Rc<dyn Fn() -> bool>>,
}

impl History {
    pub fn new() -> Self {
        let empty = State([("default".into(), Rows::new())].into());
        Self {
            now: empty.clone(),
            base: empty,
            commits: Vec::new(),
            promised: 0,
            doubts: Vec::new(),
            has_power: None,
        }
    }

    pub fn commit(&mut self, commit: Vec<Op>, survives: Survives) {
        self.now.apply(&commit);
        self.commits.push(commit);
        self.doubts.clear();
        self.promise(survives);
    }

    pub fn promise(&mut self, survives: Survives) {
        if survives == Survives::PowerLoss && self.has_power.as_ref().is_none_or(|has| has()) {
            self.commits.drain(..).for_each(|commit| self.base.apply(&commit));
        }
        if survives != Survives::Nothing {
            self.promised = self.commits.len();
        }
    }

    pub fn doubt(&mut self, commit: Vec<Op>) {
        self.doubts.push(commit);
    }

    /// After a power loss, only what was promised to survive that is due.
    pub fn lose_power(&mut self) {
        self.promised = 0;
    }

    /// Checks a running database: it has every commit, and perhaps the one that just failed.
    pub fn expect_running(&mut self, found: &State) {
        if *found != self.now {
            let failed = self.doubts.pop().filter(|commit| self.now.after(commit) == *found);
            let failed =
                failed.unwrap_or_else(|| panic!("wrong rows: {}", self.now.difference(found)));
            self.commit(failed, Survives::Nothing);
        }
    }

    /// Checks a reopened database: it has a prefix of the commits, with all that were promised.
    /// Returns how long that prefix is, or `None` if a doubtful commit follows them all.
    pub fn expect_prefix(&self, found: &State) -> Option<usize> {
        let (mut state, mut longest) = (self.base.clone(), None);
        for len in 0..=self.commits.len() {
            longest = if len >= self.promised && state == *found { Some(len) } else { longest };
            self.commits.get(len).inspect(|commit| state.apply(commit));
        }
        let doubtful = || self.doubts.iter().any(|commit| self.now.after(commit) == *found);
        assert!(
            longest.is_some() || doubtful(),
            "not a prefix of at least {} of the last {} commits: {}",
            self.promised,
            self.commits.len(),
            self.now.difference(found)
        );
        longest
    }

    /// Goes on from what a reopening found. Returns whether commits were lost, as they may be.
    pub fn recover(&mut self, found: State, durable: bool) -> bool {
        let kept = self.expect_prefix(&found);
        let lost = kept.is_some_and(|kept| kept < self.commits.len());
        if durable {
            let has_power = self.has_power.take();
            *self = Self { now: found.clone(), base: found, has_power, ..Self::new() };
        } else if let Some(kept) = kept {
            let dropped = self.commits.split_off(kept);
            self.doubts.retain(|_| dropped.is_empty());
            (self.now, self.promised) = (found, kept);
        } else {
            let failed = self.doubts.iter().find(|commit| self.now.after(commit) == found).cloned();
            self.commit(failed.expect("it matched"), Survives::Kill);
        }
        lost
    }
}
