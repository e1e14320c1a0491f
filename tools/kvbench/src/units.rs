//! Sizes and counts, as people write and read them. Every size unit is a power of 1024.

use anyhow::{Result, ensure};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

/// Reads a size as the other tools do, but takes a fraction only before a unit.
pub fn parse_size(text: &str) -> Result<u64> {
    // `1.000` is one to some and a thousand to others.
    let has_unit = text.ends_with(char::is_alphabetic);
    ensure!(has_unit || !text.contains('.'), "expected a whole number, without separators");
    Ok(tierstone_units::parse_size(text)?)
}

/// Writes `48 MiB` or `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    let (unit, name) = [(TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")]
        .into_iter()
        .find(|&(unit, _)| bytes >= unit)
        .unwrap_or((1, "B"));
    let tenths = (bytes as f64 / unit as f64 * 10.0).round();
    format!("{} {name}", tenths / 10.0)
}

/// Writes `1,234,567`.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Writes `1 thread` or `1,000 threads`.
pub fn counted(number: u64, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", count(number))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_unit_is_binary() {
        for text in ["48M", "48m", "48MB", "48MiB", "48 mib", "50331648"] {
            assert_eq!(parse_size(text).unwrap(), 48 * MIB, "{text}");
        }
        assert_eq!(parse_size("1.5G").unwrap(), 1536 * MIB);
    }

    #[test]
    fn ambiguous_and_overflowing_sizes_are_refused() {
        for text in ["", "1.000", "1,000", "-1", "12 parsecs", "99999999999P"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_is_written_in_its_largest_unit() {
        assert_eq!([0, 48 * MIB, 1536 * MIB].map(size), ["0 B", "48 MiB", "1.5 GiB"]);
    }
}
