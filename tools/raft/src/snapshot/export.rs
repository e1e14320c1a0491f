//! Turning one engine snapshot of the replicated tables into frames, one at a time.

use tierstone::{Scan, Snapshot};

use super::frame::{Encoder, FORMAT, Record};
use crate::error::Result;
use crate::tables::is_replicated;

pub(super) struct Export {
    view: Snapshot,
    /// The tables that have yet to begin. `None` once the end is written.
    tables: Option<std::vec::IntoIter<String>>,
    rows: Option<Scan>,
    encoder: Encoder,
}

impl Export {
    pub fn new(view: Snapshot) -> Result<Self> {
        let mut tables = view.tables()?;
        tables.retain(|name| is_replicated(name));
        let mut encoder = Encoder::default();
        encoder.push(Record::Format(FORMAT));
        Ok(Self { view, tables: Some(tables.into_iter()), rows: None, encoder })
    }

    pub fn next_frame(&mut self) -> Result<Option<Vec<u8>>> {
        while let Some(tables) = &mut self.tables
            && !self.encoder.is_full()
        {
            if let Some(row) = self.rows.as_mut().and_then(Scan::next_ref) {
                let (key, value) = row?;
                self.encoder.push(Record::Row(key, value));
            } else if let Some(name) = tables.next() {
                self.rows = Some(self.view.scan(&self.view.open_table(&name)?, ..));
                self.encoder.push(Record::Table(&name));
            } else {
                self.tables = None;
                self.encoder.push(Record::End);
            }
        }
        Ok(self.encoder.take())
    }
}
