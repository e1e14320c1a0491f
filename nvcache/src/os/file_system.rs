//! Which kind of file system a file is on.

use std::fs::File;
use std::io;

/// The file systems that are treated specially.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum FileSystemKind {
    Ext4,
    Xfs,
    Tmpfs,
    Ramfs,
    Other,
}

impl FileSystemKind {
    /// The kind that holds `file`, which may be a directory.
    #[cfg(target_os = "linux")]
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(match rustix::fs::fstatfs(file)?.f_type as u32 {
            0xef53 => Self::Ext4,
            0x5846_5342 => Self::Xfs,
            0x0102_1994 => Self::Tmpfs,
            0x8584_58f6 => Self::Ramfs,
            _ => Self::Other,
        })
    }

    /// Only Linux's kinds are known.
    #[cfg(not(target_os = "linux"))]
    pub fn of(_: &File) -> io::Result<Self> {
        Ok(Self::Other)
    }

    /// Whether it has no device.
    pub fn is_in_memory(self) -> bool {
        matches!(self, Self::Tmpfs | Self::Ramfs)
    }
}
