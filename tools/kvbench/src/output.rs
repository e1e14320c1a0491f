//! Standard output and standard error. Their reader, `head` perhaps, may leave early: that changes
//! neither what a command does nor its exit status.

use std::fmt::Arguments;
use std::io::{self, ErrorKind, Write};

/// Prints a line on standard error, where `eprintln!` would panic if nobody reads it.
pub fn complain(line: Arguments) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub struct Stdout;

fn or_if_closed<T>(result: io::Result<T>, done: T) -> io::Result<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(done),
        other => other,
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        or_if_closed(io::stdout().write(bytes), bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        or_if_closed(io::stdout().flush(), ())
    }
}
