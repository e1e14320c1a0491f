//! Writes without a system call: a copy into a shared mapping survives `kill -9`.

#![allow(unsafe_code)]

use std::fs::File;

use memmap2::MmapMut;
use parking_lot::Mutex;

/// Past this, one system call is cheaper than a fault for each page.
const LARGEST_WRITE: usize = 16 << 10;

pub(super) struct Mapping(Mutex<MmapMut>);

impl Mapping {
    /// Maps a fully allocated file, unless a store to it could raise SIGBUS on a full disk.
    pub fn new(file: &File) -> Option<Self> {
        if !overwrites_in_place(file) {
            return None;
        }
        // SAFETY: the directory's lock keeps other processes from changing the file, and
        // `File::map` has its caller keep the size. The mapping is only ever written, under the
        // mutex, so no reference to it observes what `write` calls do to the same pages.
        let map = unsafe { MmapMut::map_mut(file) }.ok()?;
        Some(Self(Mutex::new(map)))
    }

    /// Whether the write was small enough, and in range.
    pub fn try_write(&self, buf: &[u8], offset: u64) -> bool {
        let Ok(start) = usize::try_from(offset) else { return false };
        if buf.len() > LARGEST_WRITE {
            return false;
        }
        let mut map = self.0.lock();
        map.get_mut(start..start + buf.len()).map(|to| to.copy_from_slice(buf)).is_some()
    }
}

#[cfg(target_os = "linux")]
fn overwrites_in_place(file: &File) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const TMPFS: u32 = 0x0102_1994;
    rustix::fs::fstatfs(file).is_ok_and(|fs| [EXT4, XFS, TMPFS].contains(&(fs.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn overwrites_in_place(_: &File) -> bool {
    false
}
