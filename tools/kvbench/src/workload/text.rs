//! Turns a file's bytes into text, however an editor saved it. Past this module, lines end in `\n`.

use anyhow::{Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Old DOS tools end a file with this.
const END_OF_FILE: char = '\u{1a}';

pub fn decode(bytes: &[u8]) -> Result<String> {
    // `decode` lets a byte-order mark overrule the guess.
    let (text, encoding, malformed) = guess(bytes).decode(bytes);
    ensure!(!malformed, "the file is not valid {}", encoding.name());
    ensure!(!text.contains('\0'), "the file is not text in UTF-8, UTF-16 or Windows-1252");
    Ok(text
        .trim_end_matches(END_OF_FILE)
        .replace('\u{feff}', "")
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// Keys are ASCII, so in UTF-16 most of the high bytes are zero.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let mostly_zero = |first| {
        let zeros = bytes.iter().skip(first).step_by(2).filter(|&&b| b == 0);
        zeros.count() > bytes.len() / 4
    };
    if mostly_zero(1) {
        UTF_16LE
    } else if mostly_zero(0) {
        UTF_16BE
    } else if str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        WINDOWS_1252
    }
}
