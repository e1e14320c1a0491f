//! A directory to run `kvctl` in. Its database is `db`.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tierstone::Db;

pub struct Sandbox(tempfile::TempDir);

pub fn key(i: usize) -> String {
    format!("key{i:05}")
}

/// A file of `tests/inputs`.
pub fn input(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/inputs").join(name)).unwrap()
}

/// `text` as Windows saves "Unicode".
pub fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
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

    pub fn piped(&self, args: &str, input: &[u8]) -> Output {
        let mut command = self.command(args);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        // It may refuse its input before the end.
        let _ = child.stdin.take().unwrap().write_all(input);
        child.wait_with_output().unwrap()
    }

    /// Loading the file `in` must fail at `line`, and create nothing.
    #[track_caller]
    pub fn assert_load_refused(&self, flags: &str, line: u64, cause: &str) {
        let (_, message) = self.exits(3, &format!("load new in --create {flags}"));
        assert!(message.starts_with(&format!("kvctl: in: line {line}: ")), "{message}");
        assert!(message.contains(cause) && message.ends_with("no row was written\n"), "{message}");
        assert!(!self.path("new").exists());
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
