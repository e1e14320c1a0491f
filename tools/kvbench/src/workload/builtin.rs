//! The workloads that run by name. Each is a file in `workloads/`, read like any other.

pub struct Builtin {
    file: &'static str,
    pub text: &'static str,
}

impl Builtin {
    pub fn name(&self) -> &'static str {
        self.file.split_once('.').map_or(self.file, |(name, _)| name)
    }

    /// The comment on the file's first line.
    pub fn summary(&self) -> &'static str {
        self.text.lines().next().unwrap_or("").trim_start_matches("# ")
    }
}

macro_rules! embed {
    ($($file:literal,)*) => {
        &[$(Builtin { file: $file, text: include_str!(concat!("../../workloads/", $file)) },)*]
    };
}

pub const ALL: &[Builtin] = embed![
    "ycsb-a.properties",
    "ycsb-b.properties",
    "ycsb-c.properties",
    "ycsb-d.properties",
    "ycsb-e.properties",
    "ycsb-f.properties",
    "500m-btree-50r50u.wtperf",
    "chkpt-stress-lg.wtperf",
    "evict-bt-stress-multi-lg.wtperf",
    "evict-btree-large.wtperf",
    "evict-btree-scan.wtperf",
    "medium-btree-large.wtperf",
    "overflow-130k-lg.wtperf",
    "update-chkpt-btree-lg.wtperf",
    "update-delta-mix1-lg.wtperf",
    "update-grow-stress-lg.wtperf",
    "mixgraph.properties",
];

pub fn find(name: &str) -> Option<&'static Builtin> {
    ALL.iter().find(|builtin| builtin.name() == name)
}
