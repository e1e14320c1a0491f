//! Sorted rows, as a B-tree whose clones share their nodes. A change copies the shared ones on its way.

use std::ops::RangeInclusive;
use std::slice;
use std::sync::Arc;

use smallvec::SmallVec;
use tierstone_btree::{Key, KeyRange};

use super::chunk::Chunk;
use super::heads::Heads;
use super::row::Row;

const MOST_CHILDREN: usize = 32;

/// A node, and the least key that belongs in it. That of a first child means nothing.
type Child = (Key, Arc<Node>);

#[derive(Clone)]
enum Node {
    Chunk(Chunk),
    Branch(Branch),
}

#[derive(Clone)]
struct Branch {
    children: Vec<Child>,
    /// Those of all the children but the first.
    heads: Heads,
    /// How many rows under it have a value.
    values: usize,
}

fn heads_of(children: &[Child]) -> Heads {
    Heads::of(children.len().saturating_sub(1), |i| &children[i + 1].0)
}

impl Branch {
    fn new(children: Vec<Child>) -> Self {
        let values = children.iter().map(|(_, child)| child.values()).sum();
        Self { heads: heads_of(&children), children, values }
    }

    #[inline]
    fn route(&self, key: &[u8]) -> usize {
        let found = self.heads.search(key, self.children.len() - 1, |i| &self.children[i + 1].0);
        found.map_or_else(|after| after, |at| at + 1)
    }

    /// The places of the children that may have keys in `range`.
    fn touched(&self, range: &KeyRange) -> RangeInclusive<usize> {
        self.route(&range.start)..=self.route(&range.end)
    }

    /// See [`Node::insert`].
    fn insert(&mut self, row: Row, replaced: &mut Option<(usize, bool)>) -> Vec<Child> {
        let at = self.route(row.key);
        let Self { children, heads, values } = self;
        let mut parts = Arc::make_mut(&mut children[at].1).insert(row, replaced);
        *values += usize::from(row.value.is_some());
        *values -= usize::from(replaced.is_some_and(|(_, had_value)| had_value));
        if parts.is_empty() {
            return parts;
        }
        children.splice(at + 1..at + 1, parts.drain(..));
        if children.len() > MOST_CHILDREN {
            let right = Self::new(children.split_off(children.len() / 2));
            children.shrink_to(MOST_CHILDREN);
            *values -= right.values;
            parts.push((right.children[0].0.clone(), Arc::new(Node::Branch(right))));
        }
        *heads = heads_of(children);
        parts
    }
}

/// How many rows, and their bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Amount {
    pub rows: usize,
    pub bytes: u64,
}

impl Node {
    fn values(&self) -> usize {
        match self {
            Self::Chunk(chunk) => chunk.values,
            Self::Branch(branch) => branch.values,
        }
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::Chunk(chunk) => chunk.len() == 0,
            Self::Branch(branch) => branch.children.is_empty(),
        }
    }

    /// Adds `row`, and notes the size of any row that it has `replaced`, and whether that had a value.
    /// Returns the nodes that have been split off.
    fn insert(&mut self, row: Row, replaced: &mut Option<(usize, bool)>) -> Vec<Child> {
        match self {
            Self::Chunk(chunk) => {
                let found = chunk.search(row.key);
                if let Ok(at) = found {
                    let had_value = chunk.row(at).value.is_some();
                    *replaced = Some((chunk.remove(at..at + 1), had_value));
                }
                let parts = chunk.insert(found.unwrap_or_else(|at| at), row);
                parts
                    .into_iter()
                    .map(|(start, part)| (start, Arc::new(Self::Chunk(part))))
                    .collect()
            }
            Self::Branch(branch) => branch.insert(row, replaced),
        }
    }

    fn remove(&mut self, range: &KeyRange, removed: &mut Amount) {
        match self {
            Self::Chunk(chunk) => {
                let rows = chunk.rows_within(range);
                removed.rows += rows.len();
                removed.bytes += chunk.remove(rows) as u64;
            }
            Self::Branch(branch) => {
                let (touched, mut children) =
                    (branch.touched(range), std::mem::take(&mut branch.children));
                children[touched]
                    .iter_mut()
                    .for_each(|(_, child)| Arc::make_mut(child).remove(range, removed));
                children.retain(|(_, child)| !child.is_empty());
                *branch = Branch::new(children);
            }
        }
    }
}

fn find_value(node: &Arc<Node>, range: &KeyRange, backward: bool) -> Option<Place> {
    match &**node {
        _ if node.values() == 0 => None,
        Node::Chunk(chunk) => {
            let mut rows = chunk.rows_within(range).filter(|&at| chunk.row(at).value.is_some());
            let at = if backward { rows.next_back() } else { rows.next() }?;
            Some(Place { node: node.clone(), at })
        }
        Node::Branch(branch) => {
            let touched = branch.children[branch.touched(range)].iter();
            let mut found = touched.filter_map(|(_, child)| find_value(child, range, backward));
            if backward { found.next_back() } else { found.next() }
        }
    }
}

fn drain(node: Arc<Node>, take: &mut impl FnMut(Row)) {
    match &*node {
        Node::Chunk(chunk) => {
            chunk.prefetch();
            (0..chunk.len()).for_each(|at| take(chunk.row(at)));
        }
        Node::Branch(Branch { children, .. }) => {
            let children = Vec::from_iter(children.iter().map(|(_, child)| child.clone()));
            drop(node);
            children.into_iter().for_each(|child| drain(child, take));
        }
    }
}

/// One row, which it keeps alive.
#[derive(Clone)]
pub(crate) struct Place {
    node: Arc<Node>,
    at: usize,
}

impl Place {
    #[inline]
    fn chunk(&self) -> &Chunk {
        match &*self.node {
            Node::Chunk(chunk) => chunk,
            Node::Branch(..) => unreachable!("rows are in chunks"),
        }
    }

    #[inline]
    pub fn key_and_value(&self) -> (&[u8], &[u8]) {
        let row = self.chunk().row(self.at);
        (row.key, row.value.unwrap_or_default())
    }

    /// The next row with a value, or the one before, if that needs no search.
    pub fn neighbour(&self, backward: bool) -> Option<Self> {
        let has_value = |&at: &usize| self.chunk().row(at).value.is_some();
        let at = if backward {
            (0..self.at).rfind(has_value)
        } else {
            (self.at + 1..self.chunk().len()).find(has_value)
        }?;
        Some(Self { node: self.node.clone(), at })
    }
}

#[derive(Clone, Default)]
pub(crate) struct RowMap {
    root: Option<Arc<Node>>,
    amount: Amount,
}

impl RowMap {
    #[inline]
    pub fn len(&self) -> usize {
        self.amount.rows
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    /// How many rows have a value.
    #[inline]
    pub fn values(&self) -> usize {
        self.root.as_deref().map_or(0, Node::values)
    }

    /// The bytes of its keys and values.
    #[inline]
    pub fn size(&self) -> u64 {
        self.amount.bytes
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Row<'_>> {
        let mut node = self.root.as_deref()?;
        loop {
            match node {
                Node::Chunk(chunk) => return Some(chunk.row(chunk.search(key).ok()?)),
                Node::Branch(branch) => node = &branch.children[branch.route(key)].1,
            }
        }
    }

    /// The first row with a value in `range`, or the last. It steps over no chunk of deletions.
    pub fn first_value(&self, range: &KeyRange, backward: bool) -> Option<Place> {
        find_value(self.root.as_ref().filter(|_| !range.is_empty())?, range, backward)
    }

    /// The rows from `key` on.
    pub fn iter_from<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = Row<'a>> + use<'a> {
        let mut later = SmallVec::<[slice::Iter<Child>; 4]>::new();
        let descend = |mut node: &'a Node, key: &[u8], later: &mut SmallVec<[_; 4]>| loop {
            match node {
                Node::Chunk(chunk) => {
                    break (chunk, if key.is_empty() { 0 } else { chunk.rank(key) });
                }
                Node::Branch(branch @ Branch { children, .. }) => {
                    let at = branch.route(key);
                    later.push(children[at + 1..].iter());
                    node = &children[at].1;
                }
            }
        };
        let mut place = self.root.as_deref().map(|root| descend(root, key, &mut later));
        std::iter::from_fn(move || {
            loop {
                let (chunk, at) = place.as_mut()?;
                if *at < chunk.len() {
                    *at += 1;
                    return Some(chunk.row(*at - 1));
                }
                match later.last_mut()?.next() {
                    Some((_, next)) => {
                        place = Some(descend(next, &[], &mut later))
                            .inspect(|(chunk, _)| chunk.prefetch());
                    }
                    None => drop(later.pop()),
                }
            }
        })
    }

    /// Adds a row, in place of any with its key. Returns the bytes of that one's key and value.
    pub fn insert(&mut self, row: Row) -> Option<u64> {
        let mut replaced = None;
        self.root = Some(match self.root.take() {
            None => Arc::new(Node::Chunk(Chunk::of(row))),
            Some(mut root) => match Arc::make_mut(&mut root).insert(row, &mut replaced) {
                parts if parts.is_empty() => root,
                parts => Arc::new(Node::Branch(Branch::new(
                    [(Key::new(), root)].into_iter().chain(parts).collect(),
                ))),
            },
        });
        let replaced = replaced.map(|(size, _)| size as u64);
        self.amount.rows += usize::from(replaced.is_none());
        self.amount.bytes = self.amount.bytes + row.size() as u64 - replaced.unwrap_or(0);
        replaced
    }

    /// Removes the rows in `range`.
    pub fn remove(&mut self, range: &KeyRange) -> Amount {
        let mut removed = Amount::default();
        if self.iter_from(&range.start).next().is_some_and(|row| range.contains(row.key)) {
            self.root.iter_mut().for_each(|root| Arc::make_mut(root).remove(range, &mut removed));
            self.root.take_if(|root| root.is_empty());
            self.amount =
                Amount { rows: self.len() - removed.rows, bytes: self.size() - removed.bytes };
        }
        removed
    }

    /// Hands each row to `take`, and frees the memory as it goes.
    pub fn drain(self, mut take: impl FnMut(Row)) {
        self.root.into_iter().for_each(|root| drain(root, &mut take));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use tierstone_btree::hash;

    use super::*;

    type Model = BTreeMap<Vec<u8>, (Option<Vec<u8>>, Option<(usize, usize)>)>;

    fn rows_of(model: &Model) -> impl DoubleEndedIterator<Item = Row<'_>> {
        model.iter().map(|(key, (value, patched))| Row {
            key,
            value: value.as_deref(),
            patched: *patched,
        })
    }

    /// The nodes of `node` that no other map has.
    fn unshared(node: &Arc<Node>) -> usize {
        match &**node {
            _ if Arc::strong_count(node) > 1 => 0,
            Node::Chunk(_) => 1,
            Node::Branch(Branch { children, .. }) => {
                1 + children.iter().map(|(_, child)| unshared(child)).sum::<usize>()
            }
        }
    }

    #[test]
    fn a_write_beside_a_clone_copies_only_the_way_to_its_row() {
        let mut map = RowMap::default();
        for n in 0..100_000u64 {
            let _scan = map.clone();
            map.insert(Row::new(&hash(&n.to_le_bytes()).to_le_bytes(), Some(&[0; 100])));
            assert!(n % 97 != 0 || unshared(map.root.as_ref().unwrap()) <= 8);
        }
    }

    #[test]
    fn it_and_each_earlier_clone_hold_what_a_plain_map_does() {
        for order in 0..3 {
            let (mut map, mut model, mut clones) = (RowMap::default(), Model::new(), Vec::new());
            for n in 0..30_000u64 {
                let random =
                    |salt: u8, below: u64| hash(&[&n.to_le_bytes()[..], &[salt]].concat()) % below;
                let number = [random(0, 20_000), n, 30_000 - n][order] as u32;
                let key = number.to_be_bytes();
                let range =
                    KeyRange::new(&key, &(number + 1 + random(1, 900) as u32).to_be_bytes());
                if random(2, 1000) == 0 {
                    let before = model.len();
                    model.retain(|key, _| !range.contains(key));
                    assert_eq!(map.remove(&range).rows, before - model.len());
                    continue;
                }
                let len = if random(3, 200) == 0 { random(4, 20_000) } else { random(4, 200) };
                let value =
                    (!(number / 700).is_multiple_of(3)).then(|| vec![n as u8; len as usize]);
                let patched =
                    value.as_ref().filter(|_| random(5, 9) == 0).map(|v| (v.len() / 2, v.len()));
                let replaced = map.insert(Row { key: &key, value: value.as_deref(), patched });
                let old = model.insert(key.into(), (value, patched));
                assert_eq!(replaced, old.map(|(value, _)| 4 + value.map_or(0, |v| v.len() as u64)));
                if n % 3000 == 0 {
                    clones.push((map.clone(), model.clone()));
                }
                if n % 100 == 0 {
                    let with_values = || {
                        rows_of(&model).filter(|row| range.contains(row.key) && row.value.is_some())
                    };
                    for (backward, expected) in
                        [(false, with_values().next()), (true, with_values().next_back())]
                    {
                        let found = map.first_value(&range, backward);
                        assert_eq!(
                            found.as_ref().map(|place| place.key_and_value().0),
                            expected.map(|row| row.key)
                        );
                    }
                    assert_eq!(
                        map.iter_from(&range.end).next(),
                        rows_of(&model).find(|row| row.key >= &range.end[..])
                    );
                }
            }
            for (map, model) in clones.into_iter().chain([(map, model)]) {
                assert!(map.iter_from(&[]).eq(rows_of(&model)));
                assert!(rows_of(&model).all(|row| map.get(row.key) == Some(row)));
                assert_eq!(
                    (map.len(), map.size()),
                    (model.len(), rows_of(&model).map(|row| row.size() as u64).sum())
                );
                let mut expected = rows_of(&model);
                map.drain(|row| assert_eq!(Some(row), expected.next()));
                assert_eq!(expected.next(), None);
            }
        }
    }
}
