//! The kinds of storage that a tier can live on, and how to tell them apart.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use crate::devdax::Devdax;
use crate::names::names;

/// What a tier is stored on. This decides how it is accessed and how much may be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Medium {
    /// Persistent memory, as a DAX file or `/dev/daxN.Y`. Writes slow its reads, so one thread
    /// makes them and they are limited to a share of lookups.
    Optane,
    /// tmpfs, volatile devdax, or a CXL or other NUMA node. Writes are not limited.
    Memory,
    /// A local drive, read directly and written a zone at a time. Writes wear it, so they are
    /// limited to a number of bytes a day.
    Ssd,
}

names!(Medium, "medium", { Optane => "optane", Memory => "memory", Ssd => "ssd" });

/// What the operating system says about an open file.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Facts {
    pub devdax: Option<Devdax>,
    pub dax: bool,
    pub in_memory: bool,
}

impl Facts {
    /// Asks about the file itself, since DAX can be set for each file of a directory.
    pub fn of(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if metadata.file_type().is_char_device() {
            let device = metadata.rdev() as rustix::fs::Dev;
            let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
            let devdax = Devdax::of(Path::new("/sys"), major, minor);
            return Ok(Self { devdax, ..Self::default() });
        }
        Self::of_regular(file)
    }

    #[cfg(target_os = "linux")]
    fn of_regular(file: &File) -> io::Result<Self> {
        use rustix::fs::{AtFlags, StatxAttributes, StatxFlags, statx};

        // A kernel without `statx` reports no DAX.
        let dax = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::empty())
            .is_ok_and(|status| status.stx_attributes.contains(StatxAttributes::DAX));
        let in_memory = crate::os::FileSystemKind::of(file)?.is_in_memory();
        Ok(Self { devdax: None, dax, in_memory })
    }

    #[cfg(not(target_os = "linux"))]
    fn of_regular(_: &File) -> io::Result<Self> {
        Ok(Self::default())
    }

    pub fn medium(&self) -> Medium {
        if self.dax || self.devdax.as_ref().is_some_and(|device| device.persistent) {
            Medium::Optane
        } else if self.in_memory || self.devdax.is_some() {
            Medium::Memory
        } else {
            Medium::Ssd
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn persistent_dax_is_optane_and_other_memory_is_memory_and_the_rest_is_an_ssd() {
        let devdax = |persistent| {
            let device = Devdax { size: 1 << 30, align: 4096, persistent, poisoned: Vec::new() };
            Facts { devdax: Some(device), ..Facts::default() }
        };
        assert_eq!(Facts { dax: true, ..Facts::default() }.medium(), Medium::Optane);
        assert_eq!([true, false].map(|it| devdax(it).medium()), [Medium::Optane, Medium::Memory]);
        assert_eq!(Facts { in_memory: true, ..Facts::default() }.medium(), Medium::Memory);
        assert_eq!(Facts::default().medium(), Medium::Ssd);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_real_file_in_memory_is_detected() {
        let file = rustix::fs::memfd_create("tier", rustix::fs::MemfdFlags::CLOEXEC).unwrap();
        assert_eq!(Facts::of(&file.into()).unwrap().medium(), Medium::Memory);
    }
}
