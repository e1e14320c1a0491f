//! The largest key and value that a caller may give.

use crate::error::{self, Result};

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = 16 << 10;

/// The longest value, in bytes.
pub const MAX_VALUE_LEN: usize = tierstone_btree::MAX_VALUE_LEN;

#[inline]
pub(crate) fn check_key_len(len: usize) -> Result<()> {
    if len <= MAX_KEY_LEN { Ok(()) } else { Err(error::key_too_large(len, MAX_KEY_LEN)) }
}

#[inline]
pub(crate) fn check_value_len(len: usize) -> Result<()> {
    if len <= MAX_VALUE_LEN { Ok(()) } else { Err(error::value_too_large(len, MAX_VALUE_LEN)) }
}
