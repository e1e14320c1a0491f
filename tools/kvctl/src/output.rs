//! Results go to standard output, as text or JSON. Progress goes to standard error, and only if
//! that is a terminal.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::cli::Cli;
use crate::escape::Escaped;
use crate::failure::{Failure, Result};

/// Something doubtful about a command that succeeded. Scripts may rely on its kind.
#[derive(Clone, Copy)]
pub struct Warning {
    pub kind: &'static str,
    pub message: &'static str,
}

impl Warning {
    pub const EMPTY_INPUT: Self =
        Self { kind: "empty_input", message: "the input is empty: check the command that made it" };
}

pub struct Output {
    stdout: BufWriter<StdoutLock<'static>>,
    json: bool,
    quiet: bool,
    hex: bool,
}

impl Output {
    pub fn new(&Cli { json, quiet, hex, .. }: &Cli) -> Self {
        Self { stdout: BufWriter::new(io::stdout().lock()), json, quiet, hex }
    }

    /// A key or a value as text.
    pub fn shown<'a>(&self, bytes: &'a [u8]) -> impl Display + use<'a> {
        let hex = self.hex;
        fmt::from_fn(move |f| match hex {
            true => f.write_str(&hex::encode(bytes)),
            false => Escaped(bytes).fmt(f),
        })
    }

    /// Prints a result in the form that was asked for.
    pub fn result(&mut self, json: &impl Serialize, text: impl Display) -> Result {
        if self.json { self.json(json) } else { self.line(text) }
    }

    /// Prints a result that people need not be told of.
    pub fn receipt(&mut self, json: &impl Serialize) -> Result {
        if self.json { self.json(json) } else { Ok(()) }
    }

    pub fn warn(&self, Warning { kind, message }: &Warning) {
        let warning = match self.json {
            true => serde_json::json!({ "warning": kind, "message": message }).to_string(),
            false => format!("kvctl: warning: {message}"),
        };
        let _ = writeln!(io::stderr(), "{warning}");
    }

    /// Whether a person is reading, who may want a hint that a script would not.
    pub fn wants_hints(&self) -> bool {
        !self.json && !self.quiet && io::stdout().is_terminal() && io::stderr().is_terminal()
    }

    pub fn hint(&self, hint: impl Display) {
        let _ = writeln!(io::stderr(), "kvctl: hint: {hint}");
    }

    pub fn json(&mut self, json: &impl Serialize) -> Result {
        serde_json::to_writer(&mut self.stdout, json).map_err(|e| Failure::Output(e.into()))?;
        self.raw(b"\n")
    }

    fn line(&mut self, text: impl Display) -> Result {
        writeln!(self.stdout, "{text}").map_err(Failure::Output)
    }

    pub fn raw(&mut self, bytes: &[u8]) -> Result {
        self.stdout.write_all(bytes).map_err(Failure::Output)
    }

    pub fn flush(&mut self) -> Result {
        self.stdout.flush().map_err(Failure::Output)
    }

    /// Shows that `work` is going on.
    pub fn with_spinner<T>(&self, doing: &'static str, work: impl FnOnce() -> T) -> T {
        let _spinner = self.progress(doing, None, "{spinner} {msg} {elapsed}");
        work()
    }

    /// Counts bytes, as a bar if their total is known.
    pub fn byte_bar(&self, doing: &'static str, total: Option<u64>) -> ProgressBar {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left",
            None => "{spinner} {msg} {bytes}, {bytes_per_sec}",
        };
        self.progress(doing, total, template)
    }

    /// Counts rows that are being printed, unless it would draw over them.
    pub fn row_counter(&self, doing: &'static str) -> ProgressBar {
        if io::stdout().is_terminal() {
            return ProgressBar::hidden();
        }
        self.progress(doing, None, "{spinner} {msg} {human_pos} rows")
    }

    fn progress(&self, doing: &'static str, total: Option<u64>, template: &str) -> ProgressBar {
        if self.quiet || !io::stderr().is_terminal() {
            return ProgressBar::hidden();
        }
        let bar = total
            .map_or_else(ProgressBar::no_length, ProgressBar::new)
            .with_style(ProgressStyle::with_template(template).expect("the template is ours"))
            .with_message(doing)
            .with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(Duration::from_millis(100));
        bar
    }
}
