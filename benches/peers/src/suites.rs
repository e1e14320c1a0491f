//! Which engines run which phases, under which settings.

use std::path::Path;

use crate::Args;
use crate::phases::{Phase, load, warm};
use crate::process::{anonymous_mib, with_peak};
use crate::stores::{Engine, Settings, Store};
use crate::table::{Column, Table};
use crate::workload::{DRAWN_BYTES, Data, Mix};

const MIB: u64 = 1 << 20;

/// The group of the cloud suite whose data is not on the slow disk.
const LOCAL: &str = "local disk";

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Suite {
    /// All data in the cache
    Memory,
    /// Uniform updates of many small records in little memory, under direct I/O
    Outgrown,
    /// The same without a log, and without reopening
    Unlogged,
    /// Large transactions, each with a synced commit
    Transactions,
    /// Sixteen threads on a slow disk, which --cloud-dir names, with an SSD tier and without
    Cloud,
    /// Data far beyond the cache, under direct I/O, with tiers of two sizes and with none
    Tiered,
    /// Commits that survive a power loss
    Sync,
    /// Tierstone alone, at once and at ten times the records and cache
    Scale,
}

const STOCK: [Engine; 6] = [
    Engine::Tierstone,
    Engine::WIREDTIGER,
    Engine::RocksDb,
    Engine::Lmdb,
    Engine::Redb,
    Engine::Fjall,
];

/// An engine, the group that it is compared within, and a number whose meaning is the suite's.
type Entry = (Engine, &'static str, u64);

fn directory_mib(dir: &Path) -> f64 {
    let sizes =
        std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len());
    sizes.sum::<u64>() as f64 / MIB as f64
}

struct Run<'a> {
    args: &'a Args,
    engine: Engine,
    data: Data,
    settings: Settings<'a>,
}

impl Run<'_> {
    fn open(&self) -> Box<dyn Store> {
        self.engine.open(&self.settings)
    }

    fn phase(&self, mix: Mix, seconds: [f64; 3]) -> Phase {
        Phase {
            mix: Some(mix),
            threads: 2,
            seconds: seconds.map(|s| s * self.args.time_scale),
            least_requests: 0,
            timed: false,
            checkpoints: false,
        }
    }

    fn rate(&self, store: &dyn Store, mix: Mix, seconds: f64) -> f64 {
        self.phase(mix, [0.0, seconds, 0.0]).run(store, &self.data).rate
    }

    /// Loads with a large cache and no tier, and returns the rate.
    fn load(&self) -> f64 {
        let store = self.engine.open(&Settings {
            cache: 2048 * MIB,
            tier: None,
            direct: false,
            ..self.settings
        });
        let rate = load(&*store, &self.data);
        store.settle();
        rate
    }

    fn memory(&self) -> Vec<f64> {
        let (loaded, store) = (self.load(), self.open());
        warm(&*store, &self.data);
        let c = self.phase(Mix::C, [0.5, 3.0, 0.0]);
        let one = Phase { threads: 1, ..c }.run(&*store, &self.data).rate;
        let rates =
            [Mix::C, Mix::B, Mix::A, Mix::D, Mix::E].map(|mix| self.rate(&*store, mix, 3.0));
        let crowd = [2, 100]
            .map(|threads| Phase { threads, mix: Some(Mix::B), ..c }.run(&*store, &self.data).rate);
        // An engine may serve nothing for as long as a checkpoint takes.
        let tail =
            Phase { timed: true, checkpoints: true, least_requests: 1000, mix: Some(Mix::A), ..c };
        let tail = tail.run(&*store, &self.data).micros(999);
        [&[loaded][..], &rates, &[one], &crowd, &[tail]].concat()
    }

    /// The updates that count are at least as many as the records.
    fn outgrown(&self) -> Vec<f64> {
        let store = self.open();
        let loaded = load(&*store, &self.data);
        store.settle();
        drop(store);
        let (space, store) = (directory_mib(self.settings.dir), self.open());
        let reads = || [Mix::C, Mix::E].map(|mix| self.rate(&*store, mix, 3.0));
        let before = reads();
        let w = self.phase(Mix::W, [6.0, 18.0, 0.0]);
        let w =
            Phase { least_requests: self.data.records, timed: true, ..w }.run(&*store, &self.data);
        let a = self.rate(&*store, Mix::A, 9.0);
        let costs = [w.written, w.micros(990), w.micros(999), space];
        [&[loaded][..], &before, &[w.rate, a], &reads(), &costs].concat()
    }

    fn unlogged(&self) -> Vec<f64> {
        let store = self.open();
        let loaded = load(&*store, &self.data);
        let reads = [Mix::C, Mix::E].map(|mix| self.rate(&*store, mix, 3.0));
        let w = self.phase(Mix::W, [6.0, 18.0, 0.0]).run(&*store, &self.data);
        let a = self.rate(&*store, Mix::A, 9.0);
        [&[loaded][..], &reads, &[w.rate, a, w.written, directory_mib(self.settings.dir)]].concat()
    }

    fn cloud(&self) -> Vec<f64> {
        self.load();
        let store = self.open();
        let rate = |(mix, warm_up)| {
            Phase { threads: 16, ..self.phase(mix, [warm_up, 9.0, 0.0]) }
                .run(&*store, &self.data)
                .rate
        };
        [(Mix::C, 9.0), (Mix::E, 0.0), (Mix::B, 0.0), (Mix::A, 0.0)].map(rate).into()
    }

    fn tiered(&self) -> Vec<f64> {
        self.load();
        let space = directory_mib(self.settings.dir);
        let warm = self.phase(Mix::C, [28.0, 4.0, 0.0]).run(&*self.open(), &self.data).rate;
        let store = self.open();
        let reopened = self.phase(Mix::C, [0.0, 4.0, 16.0]).run(&*store, &self.data).rate;
        let rates = [Mix::E, Mix::B, Mix::A].map(|mix| self.rate(&*store, mix, 8.0));
        [&[warm, reopened][..], &rates, &[space]].concat()
    }

    fn sync(&self) -> Vec<f64> {
        let store = self.open();
        let inserts = |threads| Phase { mix: None, threads, ..self.phase(Mix::A, [0.5, 3.0, 0.0]) };
        [1, 16].map(|threads| inserts(threads).run(&*store, &self.data).rate).into()
    }

    /// The engine's memory is the process's, less what it held before and the drawn requests.
    fn scale(&self) -> Vec<f64> {
        let before = anonymous_mib();
        let store = self.open();
        let (loaded, loading) = with_peak(|| load(&*store, &self.data));
        let run = |mix| self.phase(mix, [3.0, 3.0, 0.0]).run(&*store, &self.data).rate;
        let (rates, running) = with_peak(|| [Mix::C, Mix::A, Mix::E].map(run));
        let peak = loading.max(running - (DRAWN_BYTES / MIB) as f64) - before;
        [&[loaded][..], &rates, &[peak]].concat()
    }
}

impl Suite {
    fn entries(self) -> Vec<Entry> {
        let wiredtiger = |throttled, page_kib| Engine::WiredTiger { throttled, page_kib };
        // The others cannot bypass the page cache, which would hold all of their data.
        let tiered = [
            Engine::Tierstone,
            Engine::WIREDTIGER,
            wiredtiger(false, 16),
            wiredtiger(false, 8),
            Engine::RocksDb,
        ];
        match self {
            Self::Memory | Self::Sync => STOCK.map(|engine| (engine, "", 0)).into(),
            Self::Outgrown => vec![(Engine::Tierstone, "", 0), (Engine::RocksDb, "", 0)],
            Self::Cloud => vec![
                (Engine::Tierstone, "no tier", 0),
                (Engine::RocksDb, "no tier", 0),
                (Engine::Tierstone, "SSD tier", 512 * MIB),
                (Engine::Tierstone, LOCAL, 0),
            ],
            Self::Unlogged => {
                [Engine::Tierstone, Engine::BfTree].map(|engine| (engine, "", 0)).into()
            }
            Self::Transactions => {
                [Engine::Tierstone, Engine::Lmdb, Engine::Redb].map(|engine| (engine, "", 0)).into()
            }
            Self::Scale => {
                vec![(Engine::Tierstone, "once", 1), (Engine::Tierstone, "ten times", 10)]
            }
            Self::Tiered => (STOCK[..3].iter().map(|&engine| (engine, "no tier", 0)))
                .chain(tiered.map(|engine| (engine, "256 MiB tier", 256 * MIB)))
                .chain(tiered.map(|engine| (engine, "1.5 GiB tier", 1536 * MIB)))
                .collect(),
        }
    }

    fn table(self) -> Table {
        let rates = |names: &[&'static str]| {
            names.iter().map(|&name| Column::Rate(name)).collect::<Vec<_>>()
        };
        let (title, rates, costs): (_, _, &[_]) = match self {
            Self::Memory => (
                "In memory",
                rates(&[
                    "load",
                    "C",
                    "B",
                    "A",
                    "D",
                    "E",
                    "C, 1 thread",
                    "B again",
                    "B, 100 threads",
                ]),
                &["A, p99.9 µs"],
            ),
            Self::Tiered => (
                "Larger than memory",
                rates(&["C", "C, reopened", "E", "B", "A"]),
                &["MiB on disk"],
            ),
            Self::Sync => ("Synced commits", rates(&["1 thread", "16 threads"]), &[]),
            Self::Outgrown => (
                "Small rows in little memory",
                rates(&["load", "C", "E", "W", "A", "C after", "E after"]),
                &["W, bytes each", "W, p99 µs", "W, p99.9 µs", "MiB after the load"],
            ),
            Self::Unlogged => {
                ("Without a log", rates(&["load", "C", "E", "W", "A"]), &["W, bytes each", "MiB"])
            }
            Self::Transactions => (
                "Rows in one transaction",
                rates(&["random", "ascending", "take the first", "take the last"]),
                &[],
            ),
            Self::Cloud => ("On a cloud disk", rates(&["C", "E", "B", "A"]), &[]),
            Self::Scale => (
                "Records and cache scaled together",
                rates(&["load", "C", "A", "E"]),
                &["peak MiB"],
            ),
        };
        Table::new(
            title,
            rates.into_iter().chain(costs.iter().copied().map(Column::Cost)).collect(),
        )
    }

    fn measure(self, args: &Args, (engine, group, number): Entry) -> Vec<f64> {
        let (dir, tier_dir) = match self {
            Self::Cloud if group != LOCAL => (&args.cloud_dir, &args.dir),
            _ => (&args.dir, &args.tier_dir),
        };
        let [dir, tier_dir] =
            [dir, tier_dir].map(|dir| tempfile::tempdir_in(dir).expect("a scratch directory"));
        let stock = Settings {
            dir: dir.path(),
            cache: 2048 * MIB,
            direct: false,
            sync: false,
            logged: true,
            small: false,
            tier: None,
        };
        let small = Settings { direct: true, small: true, ..stock };
        let tier = (number > 0).then_some((tier_dir.path(), number));
        let records = |usual| args.records.unwrap_or(usual);
        let (records, value_size, mut settings) = match self {
            Self::Outgrown => (records(4_000_000), 128, Settings { cache: 32 * MIB, ..small }),
            Self::Cloud => (records(300_000), 1000, Settings { cache: 16 * MIB, tier, ..small }),
            Self::Memory => (records(1_000_000), 128, stock),
            Self::Unlogged => {
                (records(4_000_000), 128, Settings { cache: 32 * MIB, logged: false, ..small })
            }
            Self::Sync | Self::Transactions => {
                (records(1_000_000), 128, Settings { sync: true, ..stock })
            }
            Self::Scale => {
                (records(1_000_000) * number, 128, Settings { cache: 32 * MIB * number, ..stock })
            }
            Self::Tiered => (
                records(1_000_000),
                1000,
                Settings { cache: 64 * MIB, direct: true, tier, ..stock },
            ),
        };
        settings.cache = args.cache_mib.map_or(settings.cache, |mib| mib * MIB);
        let data = Data::new(
            records,
            args.value_size.unwrap_or(value_size).into(),
            args.keys,
            args.uniform || matches!(self, Self::Outgrown | Self::Unlogged),
        );
        let run = Run { args, engine, data, settings };
        match self {
            Self::Memory => run.memory(),
            Self::Outgrown => run.outgrown(),
            Self::Cloud => run.cloud(),
            Self::Tiered => run.tiered(),
            Self::Unlogged => run.unlogged(),
            Self::Transactions => crate::transactions::run(&*run.open(), records),
            Self::Sync => run.sync(),
            Self::Scale => run.scale(),
        }
    }

    pub fn run(self, args: &Args) -> Table {
        let among = |starts: &[String], name: &str| {
            let name = name.to_lowercase();
            starts.is_empty() || starts.iter().any(|start| name.starts_with(&start.to_lowercase()))
        };
        let wanted = |(engine, group, _): &Entry| {
            among(&args.engines, &engine.name()) && among(&args.groups, group)
        };
        let mut table = self.table();
        for round in 1..=args.rounds {
            for entry @ (engine, group, _) in self.entries().into_iter().filter(wanted) {
                let figures = self.measure(args, entry);
                eprintln!("round {round}: {} {group} {figures:.1?}", engine.name());
                table.add(group, engine.name(), figures);
            }
        }
        table
    }
}
