//! A directory to run `kvctl` in. Its database is `db`.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tierstone::Db;

pub struct Sandbox(tempfile::TempDir);

pub fn key(i: usize) -> String {
    format!("key{i:05}")
}

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With `count` rows whose values compress little.
    pub fn with_rows(count: usize) -> Self {
        let sandbox = Self::new();
        let value =
            |i: usize| (0..8).map(move |j| (i * 8 + j).wrapping_mul(0x9e37_79b9).to_string());
        let db = sandbox.open("db");
        for i in 0..count {
            db.put(key(i), value(i).collect::<String>()).unwrap();
        }
        db.close().unwrap();
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn open(&self, name: &str) -> Db {
        Db::open(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn files(&self, dir: &str) -> BTreeMap<PathBuf, Vec<u8>> {
        let paths = fs::read_dir(self.path(dir)).unwrap().map(|entry| entry.unwrap().path());
        paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
    }

    /// `args` are split at spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_kvctl"));
        command.args(args.split(' ')).current_dir(&self.0).env_remove("TIERSTONE_KEY");
        command
    }

    /// Standard output and standard error of a run that must exit with `code`.
    pub fn exits(&self, code: i32, args: &str) -> (String, String) {
        let output = self.command(args).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|s| String::from_utf8(s).unwrap());
        assert_eq!(output.status.code(), Some(code), "kvctl {args}: {stderr}");
        (stdout, stderr)
    }

    /// Standard output of a run that must succeed without a remark.
    pub fn ok(&self, args: &str) -> String {
        let (stdout, stderr) = self.exits(0, args);
        assert_eq!(stderr, "");
        stdout
    }

    pub fn json(&self, args: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{args} --json"))).unwrap()
    }

    /// The JSON error of a run that must exit with `code`.
    pub fn error(&self, code: i32, args: &str) -> Value {
        serde_json::from_str(&self.exits(code, &format!("{args} --json")).1).unwrap()
    }
}
