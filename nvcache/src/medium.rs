//! The kinds of storage that a tier can live on, and how to tell them apart.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use crate::names::names;

/// What a tier is stored on. This decides how it is accessed and how much may be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Medium {
    /// Persistent memory, as a DAX file or `/dev/daxN.Y`. Writes slow its reads, so one thread
    /// makes them and they are limited to a share of lookups.
    Optane,
    /// tmpfs, or a CXL or other NUMA node. Writes are not limited.
    Memory,
    /// A local drive, read directly and written a zone at a time. Writes wear it, so they are
    /// limited to a number of bytes a day.
    Ssd,
}

names!(Medium, "medium", { Optane => "optane", Memory => "memory", Ssd => "ssd" });

/// What the operating system says about an open file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Facts {
    /// The size of the devdax device, if it is one.
    pub devdax_size: Option<u64>,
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
            let devdax_size = devdax_size(Path::new("/sys"), major, minor);
            return Ok(Self { devdax_size, ..Self::default() });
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
        Ok(Self { devdax_size: None, dax, in_memory })
    }

    #[cfg(not(target_os = "linux"))]
    fn of_regular(_: &File) -> io::Result<Self> {
        Ok(Self::default())
    }

    pub fn medium(self) -> Medium {
        if self.dax || self.devdax_size.is_some() {
            Medium::Optane
        } else if self.in_memory {
            Medium::Memory
        } else {
            Medium::Ssd
        }
    }
}

/// The size of a character device, if sysfs says that it is devdax.
fn devdax_size(sysfs: &Path, major: u32, minor: u32) -> Option<u64> {
    let device = sysfs.join(format!("dev/char/{major}:{minor}"));
    if !fs::read_link(device.join("subsystem")).ok()?.ends_with("dax") {
        return None;
    }
    fs::read_to_string(device.join("size")).ok()?.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sysfs_tells_devdax_from_other_character_devices() {
        let sysfs = tempfile::tempdir().unwrap();
        for (number, subsystem) in [("252:1", "../../bus/dax"), ("1:3", "../../class/mem")] {
            let device = sysfs.path().join("dev/char").join(number);
            fs::create_dir_all(&device).unwrap();
            fs::write(device.join("size"), "133175443456\n").unwrap();
            std::os::unix::fs::symlink(subsystem, device.join("subsystem")).unwrap();
        }
        assert_eq!(devdax_size(sysfs.path(), 252, 1), Some(133_175_443_456));
        assert_eq!(devdax_size(sysfs.path(), 1, 3), None);
        assert_eq!(devdax_size(sysfs.path(), 9, 9), None);
    }

    #[test]
    fn dax_is_optane_and_tmpfs_is_memory_and_the_rest_is_an_ssd() {
        let plain = Facts::default();
        assert_eq!(Facts { dax: true, ..plain }.medium(), Medium::Optane);
        assert_eq!(Facts { devdax_size: Some(1 << 30), ..plain }.medium(), Medium::Optane);
        assert_eq!(Facts { in_memory: true, ..plain }.medium(), Medium::Memory);
        assert_eq!(plain.medium(), Medium::Ssd);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_real_file_in_memory_is_detected() {
        let file = rustix::fs::memfd_create("tier", rustix::fs::MemfdFlags::CLOEXEC).unwrap();
        assert_eq!(Facts::of(&file.into()).unwrap().medium(), Medium::Memory);
    }
}
