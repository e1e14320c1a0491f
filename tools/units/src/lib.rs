//! Sizes as people write them, so that a flag or a property means the same to every tool.
//!
//! **This crate is internal to Tierstone's tools** and may change in any release.

/// Why a text is not a size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    /// It does not fit in 64 bits.
    #[error("the number is too large")]
    TooLarge,
    /// It is not a number with an optional unit.
    #[error("expected a number such as 4096, 16k or 48MiB")]
    Malformed,
}

/// Reads `4096`, `16k`, `48MiB` or `1.5 GB`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    parse_size::Config::new().with_binary().parse_size(text).map_err(|error| match error {
        parse_size::Error::PosOverflow => SizeError::TooLarge,
        _ => SizeError::Malformed,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_binary_and_a_refusal_says_why() {
        assert_eq!(parse_size("1.5 kB"), Ok(1536));
        assert_eq!(parse_size("99999999999P"), Err(SizeError::TooLarge));
        assert_eq!(parse_size("12 parsecs"), Err(SizeError::Malformed));
    }
}
