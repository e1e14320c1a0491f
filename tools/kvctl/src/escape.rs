//! Any bytes as text that is safe on a terminal. What is printed reads back as the same bytes.

use std::fmt::{self, Write};
use std::str::FromStr;

/// Shows printable UTF-8 as it is, a backslash as `\\`, and every other byte as `\xNN`.
pub struct Escaped<'a>(pub &'a [u8]);

/// Whether a terminal would obey `c`, or let it hide or reorder other text.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{feff}')
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let in_hex = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
        };
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    '\\' => f.write_str(r"\\")?,
                    c if is_unprintable(c) => in_hex(f, c.encode_utf8(&mut [0; 4]).as_bytes())?,
                    c => f.write_char(c)?,
                }
            }
            in_hex(f, chunk.invalid())?;
        }
        Ok(())
    }
}

/// The bytes that an argument stands for.
#[derive(Clone)]
pub struct Unescaped(pub Vec<u8>);

impl FromStr for Unescaped {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const RULE: &str = r"a backslash must start \xNN (a byte in hex) or \\ (a backslash)";
        let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
        loop {
            let (byte, len) = match *rest {
                [] => return Ok(Self(bytes)),
                [b'\\', b'\\', ..] => (b'\\', 2),
                [b'\\', b'x', high, low, ..] => (hex::decode([high, low]).or(Err(RULE))?[0], 4),
                [b'\\', ..] => return Err(RULE),
                [byte, ..] => (byte, 1),
            };
            bytes.push(byte);
            rest = &rest[len..];
        }
    }
}

/// The bytes that hex digits stand for. They may follow `0x`, as RocksDB's tools print them.
pub fn from_hex(text: &[u8]) -> Result<Vec<u8>, String> {
    let digits = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X")).unwrap_or(text);
    hex::decode(digits).map_err(|_| match digits.iter().position(|c| !c.is_ascii_hexdigit()) {
        Some(at) => format!("\"{}\" is not a hex digit", Escaped(&digits[at..=at])),
        None => "the number of hex digits is odd".into(),
    })
}
