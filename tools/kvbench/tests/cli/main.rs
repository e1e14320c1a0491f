//! Runs the `kvbench` binary as a user would, and looks into the databases that it leaves.

mod experiments;
mod files;
mod inputs;
mod output;
mod wtperf;
mod ycsb;

use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;
use tierstone::Db;

/// A working directory, with its own directory for temporary files.
struct Bench(TempDir);

impl Bench {
    fn new() -> Self {
        let bench = Self(TempDir::new().unwrap());
        std::fs::create_dir(bench.path("tmp")).unwrap();
        bench
    }

    /// A bench with `text` in the file `w`.
    fn with_workload(text: &str) -> Self {
        let bench = Self::new();
        bench.write("w", text);
        bench
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    fn open(&self, dir: &str) -> Db {
        Db::open(self.path(dir)).unwrap()
    }

    fn temporary_files(&self) -> usize {
        std::fs::read_dir(self.path("tmp")).unwrap().count()
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_kvbench"));
        command.args(arguments.split_whitespace());
        command.current_dir(self.0.path()).env("TMPDIR", self.path("tmp"));
        command
    }

    fn output(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    fn stdout(&self, arguments: &str) -> String {
        let output = self.output(arguments);
        assert!(
            output.status.success(),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// The results of a run that must have no errors.
    #[track_caller]
    fn run(&self, arguments: &str) -> Value {
        let results: Value =
            serde_json::from_str(&self.stdout(&format!("run --json {arguments}"))).unwrap();
        assert_eq!(results["errors"], 0);
        results
    }

    #[track_caller]
    fn assert_refused(&self, arguments: &str, cause: &str) {
        let output = self.output(arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)), "{arguments}: {}", output.status);
        assert!(message.contains(cause), "expected `{cause}` in `{message}`");
    }
}

const OPERATIONS: [&str; 5] = ["read", "update", "insert", "scan", "modify"];

fn counts(results: &Value) -> [u64; 5] {
    OPERATIONS.map(|kind| results["ops"][kind]["count"].as_u64().unwrap())
}

fn rows(db: &Db, table: &str) -> Vec<(tierstone::Bytes, tierstone::Bytes)> {
    db.open_table(table).unwrap().scan(..).map(Result::unwrap).collect()
}

#[track_caller]
fn assert_mix(results: &Value, percentages: [u64; 5]) {
    let counts = counts(results);
    let total: u64 = counts.iter().sum();
    for (count, percent) in counts.into_iter().zip(percentages) {
        let allowed = if percent == 0 { 0 } else { total * 3 / 100 };
        assert!(count.abs_diff(total * percent / 100) <= allowed, "{counts:?} for {percentages:?}");
    }
}
