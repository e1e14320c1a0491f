//! The files that rows come from, and the limits that a row must keep before anything is written.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use tierstone::{MAX_KEY_LEN, MAX_VALUE_LEN};

use crate::failure::{Failure, Result};

/// Opens a file, or standard input for `-`. Also gives its length, if that is known.
pub fn open(path: &Path) -> Result<(Box<dyn Read>, Option<u64>)> {
    if path == "-" {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = File::open(path).map_err(Failure::reading(path))?;
    let metadata = file.metadata().map_err(Failure::reading(path))?;
    if metadata.is_dir() {
        return Err(Failure::reading(path)(io::ErrorKind::IsADirectory.into()));
    }
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

pub fn read_value(path: &Path) -> Result<Vec<u8>> {
    let (input, _) = open(path)?;
    let mut value = Vec::new();
    input.take(MAX_VALUE_LEN as u64 + 1).read_to_end(&mut value).map_err(Failure::reading(path))?;
    if value.len() > MAX_VALUE_LEN {
        let path = path.display();
        return Err(Failure::Invalid(format!("{path} is over the limit of {MAX_VALUE_LEN} bytes")));
    }
    Ok(value)
}

pub fn check_limits(key: &[u8], value: &[u8]) -> Result {
    for (what, len, limit) in
        [("key", key.len(), MAX_KEY_LEN), ("value", value.len(), MAX_VALUE_LEN)]
    {
        if len > limit {
            return Err(Failure::Invalid(format!(
                "a {what} of {len} bytes is over the limit of {limit}"
            )));
        }
    }
    Ok(())
}
