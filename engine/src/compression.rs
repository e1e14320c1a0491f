//! The choice of compression, and its names.

use std::fmt;
use std::str::FromStr;

use crate::error::{self, Error, Result};

/// How new blocks are compressed. It may change between opens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Blocks are stored as they are.
    None,
    /// The fastest to read back.
    #[default]
    Lz4,
    /// Smaller and slower, at a level from 1 to 22, or a negative one for more speed. Zero is
    /// zstd's default.
    Zstd(i32),
}

impl Compression {
    pub(crate) fn for_blocks(self) -> tierstone_blockmgr::Compression {
        match self {
            Self::None => tierstone_blockmgr::Compression::None,
            Self::Lz4 => tierstone_blockmgr::Compression::Lz4,
            Self::Zstd(level) => tierstone_blockmgr::Compression::Zstd(level),
        }
    }
}

/// Writes `none`, `lz4` or `zstd:LEVEL`.
impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.pad("none"),
            Self::Lz4 => f.pad("lz4"),
            Self::Zstd(level) => f.pad(&format!("zstd:{level}")),
        }
    }
}

/// Reads what `Display` writes, and `zstd` as level 3.
impl FromStr for Compression {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match (name, name.strip_prefix("zstd:").map(str::parse)) {
            ("none", _) => Ok(Self::None),
            ("lz4", _) => Ok(Self::Lz4),
            ("zstd", _) => Ok(Self::Zstd(3)),
            (_, Some(Ok(level @ ..=22))) => Ok(Self::Zstd(level)),
            _ => {
                Err(error::invalid("expected none, lz4, zstd, or zstd:LEVEL with a level up to 22"))
            }
        }
    }
}
