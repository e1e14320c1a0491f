//! Copying what is readable out of a damaged database, and saying what is not.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use tierstone_btree::{Cursor, Key, KeyRange, Tree};

use super::copy::write_copy;
use crate::catalog::keys::{NAMED, NEXT_ID, TYPES, name_key, types_key};
use crate::catalog::{DEFAULT_NAME, TableId};
use crate::error::{Error, Lift, Result};
use crate::lifecycle::Skipped;
use crate::options::Options;

/// What [`Options::salvage`] saved and lost.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Salvaged {
    /// Rows copied.
    pub rows: u64,
    /// The ranges that could not be read. Rows that were still in the log are saved even there.
    pub lost: Vec<Lost>,
    /// Why the log could not be read to its end. The commits after that point are lost.
    pub log_damage: Option<Error>,
}

/// A range of keys whose rows may be missing from a salvage.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Lost {
    /// The table's name, or `None` for the names themselves. A table whose name is lost is
    /// saved as `salvaged-` and a number.
    pub table: Option<String>,
    /// The first key, or `None` for the start of the table.
    pub start: Option<Bytes>,
    /// The first key past the range, or `None` for the end of the table.
    pub end: Option<Bytes>,
    /// The damage.
    pub cause: Error,
}

/// The state of a salvage.
struct Rescue {
    rows: u64,
    lost: Vec<(KeyRange, Error)>,
    /// The catalog, and every table that has a name or a row.
    tables: BTreeMap<TableId, Option<String>>,
    /// The catalog, which is copied last because it may need mending.
    catalog: BTreeMap<Key, Vec<u8>>,
}

impl Rescue {
    fn copy_rows(&mut self, from: &Tree, to: &Tree) -> Result<()> {
        let mut cursor = Cursor::new(from.snapshot(), KeyRange::all(), false);
        let mut loader = to.loader();
        loop {
            match cursor.advance(from).lift() {
                Ok(true) => {}
                Ok(false) => return loader.flush().lift(),
                Err(error) => {
                    self.lost.push((cursor.lost(), error));
                    continue;
                }
            }
            let (key, value) = (Key::from_slice(cursor.key()), cursor.take_value());
            match TableId::of_key(&key) {
                Some(TableId::CATALOG) | None => {
                    if let (Some(name), Some(id)) =
                        (key.strip_prefix(&NAMED), TableId::from_bytes(&value))
                    {
                        self.tables.insert(id, Some(String::from_utf8_lossy(name).into()));
                    }
                    self.catalog.insert(key, value);
                }
                Some(id) => {
                    self.tables.entry(id).or_default();
                    self.rows += 1;
                    loader.push(key, value).lift()?;
                }
            }
        }
    }

    fn copy_catalog(&mut self, to: &Tree) -> Result<()> {
        let tables = self.tables.range_mut(TableId::DEFAULT..);
        for (id, name) in tables.filter(|(_, name)| name.is_none()) {
            let mut new = format!("salvaged-{}", id.0);
            while self.catalog.contains_key(&name_key(&new)?[..]) {
                new.push('+');
            }
            self.catalog.insert(name_key(&new)?.into(), id.to_bytes().into());
            *name = Some(new);
        }
        let highest = self.tables.keys().next_back().expect("the default table is there");
        self.catalog.insert(Key::from_slice(&NEXT_ID), highest.next().to_bytes().into());
        // A later table that gets a lost one's id must not get its types.
        let needless = types_key(highest.next());
        self.catalog.retain(|key, _| !key.starts_with(&TYPES) || key[..] < needless[..]);
        let mut loader = to.loader();
        std::mem::take(&mut self.catalog)
            .into_iter()
            .try_for_each(|(key, value)| loader.push(key, value))
            .lift()?;
        loader.flush().lift()
    }

    /// The lost ranges, cut at the tables' edges.
    fn losses(&self) -> Vec<Lost> {
        let mut losses = Vec::new();
        for (range, cause) in &self.lost {
            for (id, name) in self.tables.iter().filter(|(id, _)| id.range().overlaps(range)) {
                let whole = id.range();
                let inside = |key: &Key| {
                    let within = *id != TableId::CATALOG && whole.start < *key && *key < whole.end;
                    key.strip_prefix(&whole.start[..])
                        .filter(|_| within)
                        .map(Bytes::copy_from_slice)
                };
                losses.push(Lost {
                    table: name.clone(),
                    start: inside(&range.start),
                    end: inside(&range.end),
                    cause: cause.clone(),
                });
            }
        }
        losses
    }
}

/// Copies what can be read of `from`, whose recovery left out `skipped`, into the directory `to`.
pub(crate) fn salvage(
    from: &Tree,
    skipped: Skipped,
    options: &Options,
    to: &Path,
) -> Result<Salvaged> {
    let tables = [(TableId::CATALOG, None), (TableId::DEFAULT, Some(DEFAULT_NAME.into()))].into();
    let mut rescue = Rescue { rows: 0, lost: skipped.keys, tables, catalog: BTreeMap::new() };
    write_copy(options, to, |tree| {
        rescue.copy_rows(from, tree)?;
        rescue.copy_catalog(tree)
    })?;
    Ok(Salvaged { rows: rescue.rows, lost: rescue.losses(), log_damage: skipped.log })
}
