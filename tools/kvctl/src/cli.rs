//! The flags. They are a contract: add to them, but never change what one means.

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{ArgGroup, Args, CommandFactory, Parser, Subcommand, ValueEnum};
use tierstone::Compression;
use tierstone_text::Encoding;

use crate::escape::{Escaped, Unescaped, from_hex};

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
    /// Keys and values are hex digits: in arguments, in text output, and in CSV or TSV
    #[arg(long, global = true)]
    pub hex: bool,
    /// Show no progress and no hints
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// A file with the encryption key: 32 bytes, or 64 hex digits
    #[arg(long, global = true, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// The cache's size
    #[arg(long, global = true, value_name = "SIZE", default_value = "32MiB", value_parser = size)]
    pub cache_size: u64,
    /// How the blocks that this command writes are compressed: none, lz4, zstd or zstd:LEVEL
    /// [default: as the database was last written, or lz4]
    #[arg(long, global = true, value_name = "NAME")]
    pub compression: Option<Compression>,
}

impl Cli {
    /// Reads the arguments, or exits with an error of usage.
    pub fn read() -> Self {
        let mut cli = Self::parse();
        if let Err(problem) = cli.settle() {
            Self::command().error(ErrorKind::ValueValidation, problem).exit();
        }
        cli
    }

    /// Decodes and checks the arguments whose meaning depends on others.
    fn settle(&mut self) -> Result<(), String> {
        if self.hex {
            for Unescaped(bytes) in self.command.keys_and_values() {
                *bytes = from_hex(bytes)
                    .map_err(|problem| format!("--hex, but in '{}' {problem}", Escaped(bytes)))?;
            }
        }
        let problem = match &mut self.command {
            Command::DeleteRange(delete) => delete.problem(),
            Command::Dump(_) if self.hex => Some("a dump is JSON: for hex, use scan --hex"),
            Command::Load(load) => {
                load.columns.hex = self.hex;
                load.problem()
            }
            _ => None,
        };
        problem.map_or(Ok(()), |problem| Err(problem.into()))
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    let size = tierstone_units::parse_size(text).ok();
    size.filter(|&size| size >= 1 << 20).ok_or("expected a size of 1MiB or more, such as 256MiB")
}

fn table_name(text: &str) -> Result<String, &'static str> {
    String::from_utf8(text.parse::<Unescaped>()?.0).or(Err("a table's name must be UTF-8"))
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("expected an encoding such as windows-1252, utf-16le or shift_jis")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected `tab`, or one ASCII character that is not a quote or a line end"),
    }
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
    /// Remove a range of keys, all at once
    DeleteRange(DeleteRange),
    /// Print rows in key order
    Scan(Scan),
    /// Print the number of rows
    Count(Range),
    /// List the tables
    Tables {
        /// The database's directory
        dir: PathBuf,
    },
    /// Remove a table and its rows
    DropTable {
        /// The database's directory
        dir: PathBuf,
        /// The table's name
        #[arg(value_parser = table_name)]
        table: String,
    },
    /// Give a table another name
    RenameTable {
        /// The database's directory
        dir: PathBuf,
        /// The table's name
        #[arg(value_parser = table_name)]
        from: String,
        /// A name that no table has
        #[arg(value_parser = table_name)]
        to: String,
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
    /// Write the rows of a dump, of a CSV or TSV file, or of an LMDB or RocksDB dump
    Load(Load),
    /// Copy what is readable of a damaged database, and say what is lost
    Salvage {
        /// The damaged database's directory, which is left untouched
        dir: PathBuf,
        /// A new or empty directory
        to: PathBuf,
    },
}

impl Command {
    fn keys_and_values(&mut self) -> Vec<&mut Unescaped> {
        match self {
            Self::Get { row, .. } | Self::Delete(row) => vec![&mut row.key],
            Self::Put(put) => put.value.iter_mut().chain([&mut put.row.key]).collect(),
            Self::Scan(Scan { range, .. })
            | Self::DeleteRange(DeleteRange { range, .. })
            | Self::Count(range) => [&mut range.start, &mut range.end, &mut range.prefix]
                .into_iter()
                .flatten()
                .collect(),
            _ => Vec::new(),
        }
    }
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

/// Names a range of one table's rows.
#[derive(Args)]
pub struct Range {
    /// The database's directory
    pub dir: PathBuf,
    /// The rows' table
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
}

#[derive(Args)]
#[command(group = ArgGroup::new("rows").args(["start", "end", "prefix", "all"]).required(true).multiple(true))]
pub struct DeleteRange {
    #[command(flatten)]
    pub range: Range,
    /// Every row of the table
    #[arg(long, conflicts_with_all = ["start", "end", "prefix"])]
    pub all: bool,
}

impl DeleteRange {
    fn problem(&self) -> Option<&'static str> {
        let Range { start, end, prefix, .. } = &self.range;
        // That is what a shell makes of a variable that is not set.
        if [start, end, prefix].into_iter().flatten().any(|key| key.0.is_empty()) {
            return Some("--start, --end or --prefix is empty: leave it out, or use --all");
        }
        let is_backwards =
            start.as_ref().zip(end.as_ref()).is_some_and(|(start, end)| start.0 >= end.0);
        is_backwards.then_some("--start must be before --end, which is not included")
    }
}

#[derive(Args)]
pub struct Scan {
    #[command(flatten)]
    pub range: Range,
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
    /// The file to read, or - for standard input
    #[arg(default_value = "-")]
    pub file: PathBuf,
    /// Create the database if need be
    #[arg(long)]
    pub create: bool,
    /// Refuse any input but a checked dump, an empty one too
    #[arg(long)]
    pub checked: bool,
    /// Write the rows into this table, whichever one the input names
    #[arg(long, short, value_name = "NAME", value_parser = table_name)]
    pub table: Option<String>,
    /// What the input is
    #[arg(long, value_name = "NAME", default_value = "jsonl", ignore_case = true)]
    pub format: Format,
    /// The input's encoding, such as windows-1252, if it is not UTF-8 or UTF-16
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
    #[command(flatten)]
    pub columns: Columns,
}

impl Load {
    fn problem(&self) -> Option<&'static str> {
        match self.format {
            _ if self.checked && self.format != Format::Jsonl => {
                Some("--checked is only for --format jsonl")
            }
            Format::Csv | Format::Tsv => None,
            _ => (self.columns != Columns::default()).then_some(
                "--hex and the flags under \"CSV and TSV\" in --help need --format csv or tsv",
            ),
        }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// What kvctl dump prints
    Jsonl,
    /// Comma-separated values, or semicolon-separated
    Csv,
    /// Tab-separated values
    Tsv,
    /// What LMDB's mdb_dump prints
    #[value(name = "mdb_dump", aliases = ["mdb", "mdb-dump"])]
    MdbDump,
    /// What RocksDB's ldb dump --hex prints
    Ldb,
}

/// How to read CSV and TSV.
#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "CSV and TSV")]
pub struct Columns {
    /// The first row names the columns, whatever it calls them
    #[arg(long)]
    pub header: bool,
    /// The first row is data
    #[arg(long, conflicts_with_all = ["header", "key_column"])]
    pub no_header: bool,
    /// The header's name for the keys. Columns that are not named are left out
    #[arg(long, value_name = "NAME", requires = "value_column")]
    pub key_column: Option<String>,
    /// The header's name for the values
    #[arg(long, value_name = "NAME", requires = "key_column")]
    pub value_column: Option<String>,
    /// What is between the fields, if the first row does not show it
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// Quotes are data, like any other character
    #[arg(long)]
    pub no_quotes: bool,
    /// Drop the spaces around each field
    #[arg(long)]
    pub trim: bool,
    /// A copy of the global `--hex`.
    #[arg(skip)]
    pub hex: bool,
}
