//! Counters and gauges.

/// Counters and gauges.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// The tier's lookups.
    pub lookups: u64,
    /// The tier's hits.
    pub hits: u64,
    /// The tier's inserts.
    pub inserts: u64,
    /// The tier's removals.
    pub removals: u64,
    /// The tier's bytes written.
    pub bytes_written: u64,
    /// The tier's bytes used.
    pub bytes_used: u64,
    /// The tier's capacity.
    pub capacity: u64,
    /// The medium in use.
    #[cfg_attr(feature = "serde", serde(skip))]
    pub medium: Option<crate::Medium>,
}
