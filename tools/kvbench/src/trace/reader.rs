//! Reads a trace as a stream of block ids, whatever its size.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Error, Result, bail, ensure};
use tierstone_text::Lines;

const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

/// No line of a trace is this long, so a file of another kind is not read into memory.
const MAX_LINE: usize = 4096;

/// A longer run is more likely a timestamp in a format that is not ours.
const MAX_RUN: u64 = 1 << 24;

pub fn for_each_block(path: &Path, visit: impl FnMut(u64)) -> Result<()> {
    let read = || read(BufReader::new(File::open(path)?), visit);
    read().with_context(|| format!("cannot read the trace {}", path.display()))
}

fn read(mut input: impl BufRead, visit: impl FnMut(u64)) -> Result<()> {
    if input.fill_buf()?.starts_with(&ZSTD_MAGIC) {
        read_lines(zstd::Decoder::with_buffer(input)?, visit)
    } else {
        read_lines(input, visit)
    }
}

fn read_lines(input: impl Read, mut visit: impl FnMut(u64)) -> Result<()> {
    let mut lines = Lines::new(input, None, MAX_LINE)?;
    while let Some(line) = lines.read().transpose() {
        let blocks =
            line.map_err(Error::from).and_then(|line| parse(&String::from_utf8_lossy(&line)));
        let blocks = blocks.with_context(|| format!("line {}", lines.number()))?;
        blocks.into_iter().flatten().for_each(&mut visit);
    }
    Ok(())
}

fn parse(line: &str) -> Result<Option<RangeInclusive<u64>>> {
    let number = |field: &str| {
        field.parse::<u64>().ok().with_context(|| format!("{field:?} is not a whole number"))
    };
    let line = line.split_once('#').map_or(line, |(before, _)| before);
    // Files that were concatenated have a byte-order mark each, and DOS ends one with Ctrl-Z.
    let line = line.trim_matches(['\u{feff}', '\u{1a}']);
    let (first, count) = match line.split_whitespace().collect::<Vec<_>>()[..] {
        [] => return Ok(None),
        [id] => (number(id)?, 1),
        [first, count, _, _] => (number(first)?, number(count)?),
        ref fields => bail!("expected 1 field or 4, and found {}", fields.len()),
    };
    ensure!(count <= MAX_RUN, "a run of {count} blocks is over the limit of {MAX_RUN}");
    let Some(more) = count.checked_sub(1) else { return Ok(None) };
    Ok(Some(first..=first.checked_add(more).context("the run ends past the last block id")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(bytes: &[u8]) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        read(bytes, |id| ids.push(id)).map(|()| ids)
    }

    #[test]
    fn both_formats_are_read_plain_or_compressed() {
        for text in ["7\r\n8\n\n9\n3", "7 3 0 0\n5 0 0 1\n3 1 0 2\n"] {
            let compressed = zstd::encode_all(text.as_bytes(), 1).unwrap();
            assert_eq!(ids(text.as_bytes()).unwrap(), [7, 8, 9, 3]);
            assert_eq!(ids(&compressed).unwrap(), [7, 8, 9, 3]);
        }
    }

    #[test]
    fn a_bad_line_is_named_with_its_fault() {
        let error = |text: &str| format!("{:#}", ids(text.as_bytes()).unwrap_err());
        assert_eq!(error("1\nx\n"), "line 2: \"x\" is not a whole number");
        assert_eq!(error("1 2\n"), "line 1: expected 1 field or 4, and found 2");
        assert_eq!(error(&"1".repeat(5000)), "line 1: the line is too long");
    }
}
