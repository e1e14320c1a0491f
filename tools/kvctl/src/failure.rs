//! Why a command failed. Each failure has an exit code and a kind, which scripts may rely on.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde_json::json;
use tierstone::Error;

use crate::escape::{Escaped, is_unprintable};
use crate::load::Written;

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}{hint}", hint = hint(.0))]
    Engine(#[from] Error),
    #[error("there is no key \"{}\"", Escaped(.0))]
    NoSuchKey(Vec<u8>),
    #[error("{0}")]
    Invalid(String),
    #[error("cannot read {}: {cause}", path.display())]
    Input { path: PathBuf, cause: io::Error },
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    #[error("line {line}: {cause}; {written}")]
    Load { file: PathBuf, line: u64, cause: Box<Failure>, written: Written },
    #[error("the copy is sound, but some of the original could not be read")]
    PartlySalvaged,
}

/// The remedy in this program's terms.
fn hint(error: &Error) -> &'static str {
    match error {
        Error::NotFound { .. } => " (put and load make one if given --create)",
        Error::KeyRequired { .. } => " with --key-file or TIERSTONE_KEY",
        Error::NotEncrypted { .. } => " (drop --key-file, and unset TIERSTONE_KEY)",
        _ => "",
    }
}

fn kind_of(error: &Error) -> &'static str {
    match error {
        Error::NotFound { .. } => "no_database",
        Error::NoSuchTable { .. } => "no_such_table",
        Error::TableExists { .. } => "table_exists",
        Error::Locked { .. } => "locked",
        Error::NotEmpty { .. } => "not_empty",
        Error::Corrupt { .. } | Error::FileLost { .. } => "damaged",
        Error::Foreign { .. } | Error::NewerFormat { .. } => "unknown_format",
        Error::KeyRequired { .. } | Error::WrongKey { .. } | Error::NotEncrypted { .. } => {
            "encryption_key"
        }
        Error::InvalidInput { .. } | Error::KeyTooLarge { .. } | Error::ValueTooLarge { .. } => {
            "invalid_input"
        }
        Error::DiskFull { .. } => "disk_full",
        Error::Io { .. } => "io",
        Error::Halted { cause, .. } => kind_of(cause),
        _ => "other",
    }
}

impl Failure {
    pub fn reading(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Input { path: path.into(), cause }
    }

    pub fn invalid<T>(problem: impl Into<String>) -> Result<T> {
        Err(Self::Invalid(problem.into()))
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::NoSuchKey(_) => "no_such_key",
            Self::Invalid(_) => "invalid_input",
            Self::Input { .. } | Self::Output(_) => "io",
            Self::Load { cause, .. } => cause.kind(),
            Self::PartlySalvaged => "damaged",
            Self::Engine(error) => kind_of(error),
        }
    }

    /// The process whose lock is in the way.
    fn holder(&self) -> Option<u32> {
        match self {
            Self::Engine(Error::Locked { holder, .. }) => *holder,
            Self::Load { cause, .. } => cause.holder(),
            _ => None,
        }
    }

    /// Whether it is only that the output's reader has had enough, as `head` does.
    pub fn is_closed_pipe(&self) -> bool {
        matches!(self, Self::Output(error) if error.kind() == io::ErrorKind::BrokenPipe)
    }

    /// Tells standard error, and gives the exit code.
    pub fn report(&self, as_json: bool) -> ExitCode {
        if self.is_closed_pipe() {
            return ExitCode::SUCCESS;
        }
        // A message may quote the input.
        let message = self.to_string().replace(is_unprintable, "\u{fffd}");
        let mut json = json!({ "error": self.kind(), "message": message });
        let mut text = message;
        if let Some(process) = self.holder() {
            json["process"] = json!(process);
        }
        if let Self::Load { file, line, written, .. } = self {
            if file != "-" {
                text = format!("{}: {text}", Escaped(file.as_os_str().as_encoded_bytes()));
            }
            json["file"] = json!(file.to_string_lossy());
            json["line"] = json!(line);
            json["written"] = json!(written);
        }
        let report = if as_json { json.to_string() } else { format!("kvctl: {text}") };
        // If this fails too, the exit code is all that is left.
        let _ = writeln!(io::stderr(), "{report}");
        ExitCode::from(match self.kind() {
            "no_such_key" => 1,
            "damaged" => 4,
            _ => 3,
        })
    }
}

#[cfg(test)]
mod tests {
    use tierstone::testing::{corrupt, halted};

    use super::*;

    #[test]
    fn a_database_that_damage_has_halted_is_reported_as_damaged() {
        assert_eq!(kind_of(&halted(corrupt("data".as_ref(), 0, "a bad block"))), "damaged");
    }
}
