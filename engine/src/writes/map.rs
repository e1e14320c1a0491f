//! Sorted rows, as a B-tree whose clones share their nodes. A change copies the shared ones on its way.

use std::ops::RangeInclusive;
use std::slice;

use smallvec::SmallVec;
use tierstone_btree::{Key, KeyRange, Shared};

use super::chunk::Chunk;
use super::heads::Heads;
use super::row::Row;

const MOST_CHILDREN: usize = 32;

/// A node, and the least key that belongs in it. That of a first child means nothing.
type Child = (Key, Shared<Node>);

/// All that a search reads of it is in one allocation, and is fetched at once.
#[derive(Clone)]
enum Node {
    Chunk(Chunk),
    Branch(Branch),
}

#[derive(Clone, Default)]
struct Branch {
    children: SmallVec<[Shared<Node>; MOST_CHILDREN]>,
    starts: Vec<Key>,
    /// Those of all the starts but the first.
    heads: Heads,
    /// How many rows under it have a value.
    values: usize,
}

/// A row on its way into the map.
struct Insertion<'a> {
    row: Row<'a>,
    /// Whether its key is known to be above all others, and afterwards whether it was.
    is_last: bool,
    /// The size of the row that it has replaced, and whether that had a value.
    replaced: Option<(usize, bool)>,
}

impl Branch {
    fn new(children: impl IntoIterator<Item = Child>) -> Self {
        let (starts, children): (Vec<_>, SmallVec<_>) = children.into_iter().unzip();
        let values = children.iter().map(|child: &Shared<Node>| child.values()).sum();
        Self { heads: heads_of(&starts), children, starts, values }
    }

    fn into_children(self) -> impl Iterator<Item = Child> {
        self.starts.into_iter().zip(self.children)
    }

    #[inline]
    fn route(&self, key: &[u8]) -> usize {
        let found = self.heads.search(key, self.children.len() - 1, |i| &self.starts[i + 1]);
        let at = found.map_or_else(|after| after, |at| at + 1);
        Shared::prefetch(&self.children[at]);
        at
    }

    /// The places of the children that may have keys in `range`.
    fn touched(&self, range: &KeyRange) -> RangeInclusive<usize> {
        self.route(&range.start)..=self.route(&range.end)
    }

    /// See [`Node::insert`].
    #[inline]
    fn insert(&mut self, new: &mut Insertion) -> Vec<Child> {
        let last = self.children.len() - 1;
        let at = if new.is_last { last } else { self.route(new.row.key) };
        let parts = Shared::make_mut(&mut self.children[at]).insert(new);
        new.is_last &= at == last;
        self.values += usize::from(new.row.value.is_some());
        self.values -= usize::from(new.replaced.is_some_and(|(_, had_value)| had_value));
        if parts.is_empty() { parts } else { self.adopt(at + 1, parts) }
    }

    /// Adds the `parts` of a child at a place, and returns any branch that is split off.
    #[inline(never)]
    fn adopt(&mut self, at: usize, parts: Vec<Child>) -> Vec<Child> {
        if self.children.len() + parts.len() <= MOST_CHILDREN {
            for (at, (start, part)) in (at..).zip(parts) {
                self.starts.insert(at, start);
                self.children.insert(at, part);
                self.heads.insert((&self.starts[at], at - 1), self.starts.len() - 1, |i| {
                    &self.starts[i + 1]
                });
            }
            return Vec::new();
        }
        let mut all = Vec::from_iter(std::mem::take(self).into_children());
        all.splice(at..at, parts);
        let right = Self::new(all.drain(all.len() / 2..));
        *self = Self::new(all);
        vec![(right.starts[0].clone(), Shared::new(Node::Branch(right)))]
    }
}

fn heads_of(starts: &[Key]) -> Heads {
    Heads::of(starts.len().saturating_sub(1), |i| &starts[i + 1])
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

    /// Whether `key` is above all of its own.
    fn ends_before(&self, key: &[u8]) -> bool {
        match self {
            Self::Chunk(chunk) => chunk.ends_before(key),
            Self::Branch(branch) => branch.children.last().is_some_and(|it| it.ends_before(key)),
        }
    }

    /// Adds a row. Returns the nodes that have been split off.
    fn insert(&mut self, new: &mut Insertion) -> Vec<Child> {
        let chunk = match self {
            Self::Chunk(chunk) => chunk,
            Self::Branch(branch) => return branch.insert(new),
        };
        let found = if new.is_last { Err(chunk.len()) } else { chunk.search(new.row.key) };
        new.is_last = found == Err(chunk.len());
        if let Ok(at) = found {
            let had_value = chunk.row(at).value.is_some();
            new.replaced = Some((chunk.remove(at..at + 1), had_value));
        }
        let mut parts = Vec::new();
        chunk.insert(found.unwrap_or_else(|at| at), new.row, |start, part| {
            parts.push((start, Shared::new(Self::Chunk(part))))
        });
        parts
    }

    fn remove(&mut self, range: &KeyRange, removed: &mut Amount) {
        match self {
            Self::Chunk(chunk) => {
                let rows = chunk.rows_within(range);
                removed.rows += rows.len();
                removed.bytes += chunk.remove(rows) as u64;
            }
            Self::Branch(branch) => {
                let touched = branch.touched(range);
                for child in &mut branch.children[touched] {
                    Shared::make_mut(child).remove(range, removed);
                }
                let children = std::mem::take(branch).into_children();
                *branch = Branch::new(children.filter(|(_, child)| !child.is_empty()));
            }
        }
    }
}

fn find_value(node: &Shared<Node>, range: &KeyRange, backward: bool) -> Option<Place> {
    match &**node {
        _ if node.values() == 0 => None,
        Node::Chunk(chunk) => {
            let mut rows = chunk.rows_within(range).filter(|&at| chunk.row(at).value.is_some());
            let at = if backward { rows.next_back() } else { rows.next() }?;
            Some(Place { node: node.clone(), at })
        }
        Node::Branch(branch) => {
            let touched = branch.children[branch.touched(range)].iter();
            let mut found = touched.filter_map(|child| find_value(child, range, backward));
            if backward { found.next_back() } else { found.next() }
        }
    }
}

/// For a reader of one node after another: starts fetching the next one's rows, and the one after it.
fn prefetch_ahead(next: &[Shared<Node>]) {
    next.get(1).into_iter().for_each(Shared::prefetch);
    if let Some(Node::Chunk(chunk)) = next.first().map(|node| &**node) {
        chunk.prefetch();
    }
}

fn drain(node: Shared<Node>, take: &mut impl FnMut(Row)) {
    match &*node {
        Node::Chunk(chunk) => (0..chunk.len()).for_each(|at| take(chunk.row(at))),
        Node::Branch(Branch { children, .. }) => {
            let mut children = children.clone().into_iter();
            drop(node);
            while let Some(child) = children.next() {
                prefetch_ahead(children.as_slice());
                drain(child, take);
            }
        }
    }
}

/// One row, which it keeps alive.
#[derive(Clone)]
pub(crate) struct Place {
    node: Shared<Node>,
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
    root: Option<Shared<Node>>,
    amount: Amount,
    /// Whether the last row went after all others, as the next then may.
    ascends: bool,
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
                Node::Branch(branch) => node = &branch.children[branch.route(key)],
            }
        }
    }

    /// The first row with a value in `range`, or the last. It steps over no chunk of deletions.
    pub fn first_value(&self, range: &KeyRange, backward: bool) -> Option<Place> {
        find_value(self.root.as_ref().filter(|_| !range.is_empty())?, range, backward)
    }

    /// The rows from `key` on.
    pub fn iter_from<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = Row<'a>> + use<'a> {
        let mut later = SmallVec::<[slice::Iter<Shared<Node>>; 4]>::new();
        let descend = |mut node: &'a Node, key: &[u8], later: &mut SmallVec<[_; 4]>| loop {
            match node {
                Node::Chunk(chunk) => {
                    break (chunk, if key.is_empty() { 0 } else { chunk.rank(key) });
                }
                Node::Branch(branch @ Branch { children, .. }) => {
                    let at = branch.route(key);
                    later.push(children[at + 1..].iter());
                    node = &children[at];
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
                let siblings = later.last_mut()?;
                match siblings.next() {
                    Some(next) => {
                        prefetch_ahead(siblings.as_slice());
                        place = Some(descend(next, &[], &mut later));
                    }
                    None => drop(later.pop()),
                }
            }
        })
    }

    /// Adds a row, in place of any with its key. Returns the bytes of that one's key and value.
    pub fn insert(&mut self, row: Row) -> Option<u64> {
        let is_last = self.ascends && self.root.as_ref().is_some_and(|it| it.ends_before(row.key));
        let mut new = Insertion { row, is_last, replaced: None };
        self.root = Some(match self.root.take() {
            None => Shared::new(Node::Chunk(Chunk::of(row))),
            Some(mut root) => match Shared::make_mut(&mut root).insert(&mut new) {
                parts if parts.is_empty() => root,
                parts => {
                    let children = [(Key::new(), root)].into_iter().chain(parts);
                    Shared::new(Node::Branch(Branch::new(children)))
                }
            },
        });
        self.ascends = new.is_last;
        let replaced = new.replaced.map(|(size, _)| size as u64);
        self.amount.rows += usize::from(replaced.is_none());
        self.amount.bytes = self.amount.bytes + row.size() as u64 - replaced.unwrap_or(0);
        replaced
    }

    /// Removes the rows in `range`.
    pub fn remove(&mut self, range: &KeyRange) -> Amount {
        let mut removed = Amount::default();
        if self.iter_from(&range.start).next().is_some_and(|row| range.contains(row.key)) {
            self.root
                .iter_mut()
                .for_each(|root| Shared::make_mut(root).remove(range, &mut removed));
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
    fn unshared(node: &Shared<Node>) -> usize {
        match &**node {
            _ if Shared::count(node) > 1 => 0,
            Node::Chunk(_) => 1,
            Node::Branch(Branch { children, .. }) => {
                1 + children.iter().map(unshared).sum::<usize>()
            }
        }
    }

    fn memory(node: &Node) -> usize {
        size_of::<Node>()
            + match node {
                Node::Chunk(chunk) => chunk.memory(),
                Node::Branch(Branch { children, starts, .. }) => {
                    let below: usize = children.iter().map(|child| memory(child)).sum();
                    below + starts.capacity() * size_of::<Key>()
                }
            }
    }

    #[test]
    fn rows_take_under_half_as_much_again_in_any_order() {
        let orders: [fn(u64) -> u64; 4] =
            [|n| hash(&n.to_le_bytes()), |n| n, |n| u64::MAX - n, |n| (n % 7) << 32 | n];
        for (size, (which, order)) in [64, 116, 250, 480, 600, 1000, 2100, 3000, 4100, 9000]
            .into_iter()
            .flat_map(|size| orders.into_iter().enumerate().map(move |order| (size, order)))
        {
            let (mut map, value) = (RowMap::default(), vec![0; size - 8]);
            // Between these, no row is the first or the last.
            for key in [0, u64::MAX].into_iter().chain((1..(2 << 20) / size as u64).map(order)) {
                map.insert(Row::new(&key.to_be_bytes(), Some(&value)));
            }
            let ratio = memory(map.root.as_ref().unwrap()) as f64 / map.size() as f64;
            assert!(ratio < 1.5, "{ratio} for rows of {size} in order {which}");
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
