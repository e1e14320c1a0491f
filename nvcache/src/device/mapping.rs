//! Mapped memory behind a safe interface.
//!
//! No reference into the mapping is ever made: bytes are copied in and out, within checked bounds.
//! The file is allocated and locked. Whoever truncates it even so causes SIGBUS, as
//! [`Tier::open`](crate::Tier::open) warns.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Range;

use memmap2::{MmapMut, MmapOptions, MmapRaw};

use super::copy;

pub(super) struct Mapping {
    map: MmapRaw,
    streaming: bool,
    /// Whether a write is as durable as it will get once `write` returns.
    pub synchronous: bool,
}

impl Mapping {
    /// Maps a file whose first `size` bytes are allocated.
    pub fn shared(file: &File, size: u64, streaming: bool) -> io::Result<Self> {
        let map = MmapOptions::new().len(length(size)?).map_raw(file)?;
        // A failed replacement may have unmapped the range, which is then not ours to unmap.
        let map = ManuallyDrop::new(map);
        let synchronous = streaming && copy::STREAM_BYPASSES_CACHES && remap_sync(&map, file)?;
        let map = ManuallyDrop::into_inner(map);
        // A child's copy of the mapping would keep the file's lock. It never uses or unmaps it.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::DontFork);
        Ok(Self { map, streaming, synchronous })
    }

    pub fn private(size: u64) -> io::Result<Self> {
        let map = MmapMut::map_anon(length(size)?)?.into();
        Ok(Self { map, streaming: false, synchronous: true })
    }

    /// Private memory on one NUMA node. `mbind` is ignored on shared file mappings.
    #[cfg(target_os = "linux")]
    pub fn on_node(node: u16, size: u64) -> io::Result<Self> {
        const MPOL_BIND: libc::c_long = 2;
        const BITS: usize = libc::c_ulong::BITS as usize;

        let node = usize::from(node);
        let directory = format!("/sys/devices/system/node/node{node}");
        let Ok(meminfo) = std::fs::read_to_string(format!("{directory}/meminfo")) else {
            return Err(io::Error::new(io::ErrorKind::NotFound, "there is no such node"));
        };
        let total = crate::os::memory::total_memory(&meminfo).unwrap_or(u64::MAX);
        if size > total {
            return Err(io::Error::other(format!("the node has only {total} bytes")));
        }

        let mapping = Self::private(size)?;
        let mut mask: Vec<libc::c_ulong> = vec![0; node / BITS + 2];
        mask[node / BITS] = 1 << (node % BITS);
        let (start, len, bits) = (mapping.map.as_mut_ptr(), mapping.map.len(), mask.len() * BITS);
        // SAFETY: the range is our own mapping and the mask holds `bits` bits. The call changes
        // where pages come from, not what they hold.
        let result = unsafe {
            libc::syscall(libc::SYS_mbind, start, len, MPOL_BIND, mask.as_ptr(), bits, 0usize)
        };
        if result == 0 { Ok(mapping) } else { Err(io::Error::last_os_error()) }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn on_node(_: u16, _: u64) -> io::Result<Self> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "NUMA nodes need Linux"))
    }

    pub fn read(&self, offset: u64, to: &mut [u8]) {
        let from = self.address(offset, to.len().next_multiple_of(copy::ALIGN));
        // SAFETY: `address` checked alignment and bounds, and only `copy` touches the mapping.
        unsafe { copy::load(from, to) }
    }

    pub fn prefetch(&self, offset: u64, len: usize) {
        copy::prefetch(self.address(offset, 0), len);
    }

    pub fn write(&self, offset: u64, from: &[u8]) {
        let to = self.address(offset, from.len());
        // SAFETY: `address` checked alignment and bounds, and only `copy` touches the mapping.
        unsafe { if self.streaming { copy::stream(from, to) } else { copy::store(from, to) } }
    }

    pub fn flush(&self, offset: u64, len: usize) -> io::Result<()> {
        if self.synchronous { Ok(()) } else { self.map.flush_range(offset as usize, len) }
    }

    /// Has the kernel map the pages of `range`, and returns whether it could: touching one that it
    /// cannot map raises SIGBUS. `None` means that it cannot be asked, as before Linux 5.14.
    pub fn can_map(&self, range: Range<u64>) -> Option<bool> {
        #[cfg(target_os = "linux")]
        {
            let (start, len) = (range.start as usize, (range.end - range.start) as usize);
            match self.map.advise_range(memmap2::Advice::PopulateRead, start, len) {
                Ok(()) => return Some(true),
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::EFAULT | libc::EHWPOISON)) =>
                {
                    return Some(false);
                }
                Err(_) => {}
            }
        }
        _ = range;
        None
    }

    fn address(&self, offset: u64, len: usize) -> *mut u8 {
        assert!(offset.saturating_add(len as u64) <= self.map.len() as u64);
        assert!((offset as usize | len).is_multiple_of(copy::ALIGN));
        self.map.as_mut_ptr().wrapping_add(offset as usize)
    }
}

fn length(size: u64) -> io::Result<usize> {
    size.try_into().map_err(|_| io::ErrorKind::OutOfMemory.into())
}

/// Replaces the mapping by one with `MAP_SYNC`, under which a store that reaches the medium needs
/// no `msync`. Returns whether the file supports that.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
fn remap_sync(map: &MmapRaw, file: &File) -> io::Result<bool> {
    use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

    // Without `SHARED_VALIDATE` the kernel ignores `SYNC` silently.
    let flags = MapFlags::SHARED_VALIDATE | MapFlags::SYNC;
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the trial mapping is new and never accessed. It goes first because a refused `FIXED`
    // mapping may unmap what it was to replace. The second replaces our own mapping, as yet unused,
    // by one of the same bytes.
    unsafe {
        let Ok(trial) = mmap(std::ptr::null_mut(), map.len(), access, flags, file, 0) else {
            return Ok(false);
        };
        munmap(trial, map.len())?;
        mmap(map.as_mut_ptr().cast(), map.len(), access, flags | MapFlags::FIXED, file, 0)?;
    }
    Ok(true)
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
fn remap_sync(_: &MmapRaw, _: &File) -> io::Result<bool> {
    Ok(false)
}
