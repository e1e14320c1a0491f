//! Bulk loading: sorted rows go straight into full pages, past the log and the overlays.

use tierstone_blockmgr::Result;

use super::group::Method;
use super::leaves::{IfBusy, Reconciler, alone};
use crate::page::Key;

/// Adds ascending rows to a range that has none, and that nobody else writes to.
/// Readers see them as they are added, unless the range is hidden.
pub struct Loader<'a> {
    reconciler: &'a Reconciler,
    rows: Vec<(Key, Vec<u8>)>,
    bytes: u64,
}

impl<'a> Loader<'a> {
    pub(crate) fn new(reconciler: &'a Reconciler) -> Self {
        Self { reconciler, rows: Vec::new(), bytes: 0 }
    }

    /// The bytes of the rows that have yet to be written.
    pub fn unwritten(&self) -> u64 {
        self.bytes
    }

    /// Adds a row whose key is above all earlier ones.
    pub fn push(&mut self, key: Key, value: Vec<u8>) -> Result<()> {
        self.bytes += (size_of::<(Key, Vec<u8>)>() + key.len() + value.len()) as u64;
        self.rows.push((key, value));
        if self.bytes >= (self.reconciler.below.budget().limit / 8).min(2 << 20) {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Writes the rows pushed so far.
    pub fn flush(&mut self) -> Result<()> {
        let mut rows = &self.rows[..];
        while let Some((first, _)) = rows.first() {
            let added = self.reconciler.with_group(first, IfBusy::Wait, &alone, &mut |group| {
                let end = group.range().end;
                let extra = &rows[..rows.partition_point(|(key, _)| key[..] < end[..])];
                Ok(group
                    .reconcile(Method { dense: true, extra, ..Method::default() })?
                    .map(|_| extra.len()))
            })?;
            rows = &rows[added.expect("it waited")..];
            self.reconciler.below.cache.make_room();
        }
        self.rows.clear();
        self.bytes = 0;
        Ok(())
    }
}
