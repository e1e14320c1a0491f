//! Splits a stream into lines. No input, not even a device without end, takes more memory than the
//! longest line allowed.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::Encoding;

use crate::decode::to_utf8;

/// How much is read at once while looking for a line's end.
const PIECE: u64 = 1 << 20;

/// The lines of a text, as UTF-8. They end in LF or CRLF, or in CR if the text starts without any LF.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    /// The byte that ends a line, known once the first line has been read.
    end: Option<u8>,
    longest: usize,
    number: u64,
}

impl<'a> Lines<'a> {
    /// Without an `encoding` the text is UTF-8 or UTF-16. `longest` is in bytes.
    pub fn new(
        input: impl Read + 'a,
        encoding: Option<&'static Encoding>,
        longest: usize,
    ) -> io::Result<Self> {
        Ok(Self { input: BufReader::new(to_utf8(input, encoding)?), end: None, longest, number: 0 })
    }

    /// The number, from 1, of the line that was last read or could not be read.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The next line, with its end. Its bytes are not checked if the input was taken for UTF-8.
    ///
    /// # Errors
    ///
    /// The input's own, or `InvalidData` for a line that is too long or does not decode.
    pub fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        let line = self.read_to_line_end();
        self.number += u64::from(!matches!(line, Ok(None)));
        line
    }

    fn read_to_line_end(&mut self) -> io::Result<Option<Vec<u8>>> {
        let end = self.end.map_or_else(|| self.find_line_end(), Ok)?;
        self.end = Some(end);
        let mut line = Vec::new();
        loop {
            let piece = self.input.by_ref().take(PIECE).read_until(end, &mut line)?;
            let is_whole = piece == 0 || line.last() == Some(&end);
            // Binary input is given up on early, since the limit may be gigabytes.
            let problem = if line.len() > self.longest {
                "the line is too long"
            } else if piece as u64 == PIECE && line[line.len() - piece..].contains(&0) {
                "the line has zero bytes, so this is not text"
            } else if is_whole {
                return Ok((!line.is_empty()).then_some(line));
            } else {
                continue;
            };
            return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
        }
    }

    fn find_line_end(&mut self) -> io::Result<u8> {
        let mut start = Vec::new();
        self.input.by_ref().take(PIECE).read_until(b'\n', &mut start)?;
        // A last CR may be half of a CRLF.
        let is_cr =
            matches!(&start[..], [rest @ .., last] if *last != b'\n' && rest.contains(&b'\r'));
        let rest = std::mem::replace(&mut self.input, BufReader::new(Box::new(io::empty())));
        self.input = BufReader::new(Box::new(Cursor::new(start).chain(rest)));
        Ok(if is_cr { b'\r' } else { b'\n' })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_all(input: impl Read, longest: usize) -> Result<Vec<String>, String> {
        let (mut lines, mut all) = (Lines::new(input, None, longest).unwrap(), Vec::new());
        while let Some(line) = lines.read().map_err(|e| format!("{}: {e}", lines.number()))? {
            all.push(String::from_utf8(line).unwrap());
        }
        assert_eq!(lines.number(), all.len() as u64);
        Ok(all)
    }

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        for (mark, end) in
            ["", "\u{feff}"].into_iter().flat_map(|m| ["\n", "\r\n", "\r"].map(|e| (m, e)))
        {
            let lines = vec![format!("a é𝄞{end}"); 5000];
            let text = format!("{mark}{}", lines.concat());
            for bytes in
                [utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into()]
            {
                assert!(read_all(&bytes[..], 100).unwrap() == lines, "{mark:?} {end:?}");
            }
        }
    }

    #[test]
    fn text_that_does_not_decode_is_an_error_on_its_own_line() {
        for bad in [&[0x00, 0xd8, b'x', 0][..], b"x"] {
            let bytes = [&utf16("\u{feff}a\nb\n", u16::to_le_bytes), bad].concat();
            assert_eq!(read_all(&bytes[..], 100).unwrap_err(), "3: the text is not valid UTF-16LE");
        }
    }

    #[test]
    fn input_without_end_is_refused() {
        assert_eq!(read_all(io::repeat(b'x'), 100).unwrap_err(), "1: the line is too long");
        assert!(read_all(io::repeat(0), usize::MAX).unwrap_err().contains("not text"));
    }
}
