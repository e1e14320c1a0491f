//! The flags. They are a contract: add to them, but never change what one means.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use tierstone::Compression;

use crate::escape::Unescaped;

const NOTES: &str = "\
In a key, a value or a table's name, \\xNN is any byte and \\\\ is a backslash.
An encrypted database's key comes from --key-file, or else from TIERSTONE_KEY (64 hex digits).
Exit codes: 0 done, 1 no such key, 2 bad usage, 3 failed, 4 damage found.";

/// Inspects, copies and repairs Tierstone databases
#[derive(Parser)]
#[command(name = "kvctl", version, after_help = NOTES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print results and errors as JSON, one object a line
    #[arg(long, global = true)]
    pub json: bool,
    /// Show no progress
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// A file with the encryption key: 32 bytes, or 64 hex digits
    #[arg(long, global = true, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// The cache's size
    #[arg(long, global = true, value_name = "SIZE", default_value = "32MiB", value_parser = size)]
    pub cache_size: u64,
    /// How the blocks that this command writes are compressed: none, lz4, zstd or zstd:LEVEL
    #[arg(long, global = true, value_name = "NAME", default_value = "lz4")]
    pub compression: Compression,
}

fn size(text: &str) -> Result<u64, &'static str> {
    let size = tierstone_units::parse_size(text).ok();
    size.filter(|&size| size >= 1 << 20).ok_or("expected a size of 1MiB or more, such as 256MiB")
}

fn table_name(text: &str) -> Result<String, &'static str> {
    String::from_utf8(text.parse::<Unescaped>()?.0).or(Err("a table's name must be UTF-8"))
}

#[derive(Subcommand)]
pub enum Command {
    /// Print a key's value
    Get {
        #[command(flatten)]
        row: Row,
        /// Print the value's bytes as they are, with no newline
        #[arg(long, conflicts_with = "json")]
        raw: bool,
    },
    /// Set a key's value
    Put(Put),
    /// Remove a key, if it is there
    Delete(Row),
    /// Print rows in key order
    Scan(Scan),
    /// List the tables
    Tables {
        /// The database's directory
        dir: PathBuf,
    },
    /// Print the statistics
    Stats {
        /// The database's directory
        dir: PathBuf,
    },
    /// Check every checksum, the order of keys and the use of space
    Verify {
        /// The database's directory
        dir: PathBuf,
    },
    /// Give free space back to the file system
    Compact {
        /// The database's directory
        dir: PathBuf,
    },
    /// Make a consistent, compact copy
    Backup {
        /// The database's directory
        dir: PathBuf,
        /// A new or empty directory
        to: PathBuf,
    },
    /// Make a copy with another key or compression
    Copy(Copy),
    /// Print tables and their rows as JSON Lines
    Dump(Dump),
    /// Write the rows of a dump
    Load(Load),
    /// Copy what is readable of a damaged database, and say what is lost
    Salvage {
        /// The damaged database's directory, which is left untouched
        dir: PathBuf,
        /// A new or empty directory
        to: PathBuf,
    },
}

/// Names one row.
#[derive(Args)]
pub struct Row {
    /// The database's directory
    pub dir: PathBuf,
    /// The row's key
    pub key: Unescaped,
    /// The row's table
    #[arg(long, short, value_name = "NAME", value_parser = table_name, default_value = "default")]
    pub table: String,
}

#[derive(Args)]
pub struct Put {
    #[command(flatten)]
    pub row: Row,
    /// The new value
    #[arg(required_unless_present = "value_file", allow_negative_numbers = true)]
    pub value: Option<Unescaped>,
    /// Take the value's bytes from a file, or from standard input for -
    #[arg(long, value_name = "FILE", conflicts_with = "value")]
    pub value_file: Option<PathBuf>,
    /// Create the database and the table if need be
    #[arg(long)]
    pub create: bool,
}

#[derive(Args)]
pub struct Scan {
    /// The database's directory
    pub dir: PathBuf,
    /// The table to read
    #[arg(long, short, value_name = "NAME", value_parser = table_name, default_value = "default")]
    pub table: String,
    /// Only this key and those after it
    #[arg(long, value_name = "KEY")]
    pub start: Option<Unescaped>,
    /// Only keys before this one
    #[arg(long, value_name = "KEY")]
    pub end: Option<Unescaped>,
    /// Only keys that start with this
    #[arg(long, conflicts_with_all = ["start", "end"])]
    pub prefix: Option<Unescaped>,
    /// Greatest key first
    #[arg(long)]
    pub reverse: bool,
    /// At most this many rows
    #[arg(long, value_name = "ROWS")]
    pub limit: Option<usize>,
    /// Leave the values out
    #[arg(long)]
    pub keys_only: bool,
}

#[derive(Args)]
pub struct Copy {
    /// The database's directory, which --key-file or TIERSTONE_KEY opens
    pub from: PathBuf,
    /// A new or empty directory
    pub to: PathBuf,
    /// A file with the copy's key. Without it, the copy has the original's
    #[arg(long, value_name = "FILE")]
    pub new_key_file: Option<PathBuf>,
    /// Give the copy no key
    #[arg(long, conflicts_with = "new_key_file")]
    pub decrypt: bool,
}

#[derive(Args)]
pub struct Dump {
    /// The database's directory
    pub dir: PathBuf,
    /// Only this table; may be repeated
    #[arg(long, short, value_name = "NAME", value_parser = table_name)]
    pub table: Vec<String>,
    /// Add a first and a last line, by which load knows whether the dump is whole
    #[arg(long)]
    pub checked: bool,
}

#[derive(Args)]
pub struct Load {
    /// The database's directory
    pub dir: PathBuf,
    /// The JSON Lines to read, or - for standard input
    #[arg(default_value = "-")]
    pub file: PathBuf,
    /// Create the database if need be
    #[arg(long)]
    pub create: bool,
    /// Refuse any input but a checked dump, an empty one too
    #[arg(long)]
    pub checked: bool,
}
