//! The bytes under a tier: a mapping, or a file under direct I/O.
//!
//! Any thread may read at any time, and one at a time writes. A read that races with a write gets
//! a mixture of old and new bytes, so the caller checks its copy.

mod copy;
mod direct;
mod file;
mod helpers;
mod mapping;

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use self::direct::Direct;
use self::file::TierFile;
use self::mapping::Mapping;
use crate::devdax::{Devdax, HUGE_PAGE};
use crate::error::{Error, Result};
use crate::geometry::{HEADER, PAGE, SECTOR};
use crate::hook::{Access, Hook, hooked};
use crate::medium::Medium;
use crate::settings::{Location, Settings};

/// Starts a tier's first page and its last. Either one marks the file as ours to overwrite.
pub(crate) const MAGIC: [u8; 8] = *b"NVCACHE\0";

pub(crate) struct Device {
    pub medium: Medium,
    pub detected: Medium,
    /// The size of the file system that the tier is on, which stands for that of its drive.
    pub drive_size: Option<u64>,
    /// How much of the memory that the OS manages it takes.
    pub host_memory: u64,
    bytes: Bytes,
    hook: Option<Hook>,
    /// Holds the lock, and so is dropped last.
    file: Option<TierFile>,
}

enum Bytes {
    Mapped(Mapping),
    Direct(Direct),
}

impl Device {
    /// Opens, locks and allocates the tier.
    pub fn open(settings: &Settings) -> Result<Self> {
        let path = settings.location.path();
        let size = settings.size - settings.size % PAGE as u64;
        let file = match settings.location {
            Location::File(_) => Some(TierFile::open(&path)?),
            Location::Node(_) | Location::Simulated(_) => None,
        };
        let detected = file.as_ref().map_or(Medium::Memory, |file| file.facts.medium());
        let medium = settings.medium.unwrap_or(detected);
        let failed = Error::io("map", &path);

        let bytes = match (&file, &settings.location) {
            (None, Location::Node(node)) => {
                let failed = Error::io("bind memory for", &path);
                Bytes::Mapped(Mapping::on_node(*node, size).map_err(failed)?)
            }
            (None, _) => Bytes::Mapped(Mapping::private(size).map_err(failed)?),
            (Some(file), _) => match &file.facts.devdax {
                Some(device) => Bytes::Mapped(map_devdax(file, device, size, settings.overwrites)?),
                None => {
                    file.claim(size)?;
                    let map = || Mapping::shared(file.file.get()?, size, medium == Medium::Optane);
                    let mapping = (medium != Medium::Ssd).then(map).transpose().map_err(failed)?;
                    file.end_at(size)?;
                    match mapping {
                        Some(mapping) => Bytes::Mapped(mapping),
                        None => Bytes::Direct(
                            Direct::new(file.file.clone(), file.facts.in_memory)
                                .map_err(Error::io("open", &path))?,
                        ),
                    }
                }
            },
        };
        let drive_size = file.as_ref().and_then(TierFile::drive_size);
        let host_memory = if file.as_ref().is_none_or(|it| it.facts.in_memory) { size } else { 0 };
        let hook = settings.hook.clone();
        Ok(Self { medium, detected, drive_size, host_memory, bytes, hook, file })
    }

    /// Fills `head` and then `body` from consecutive bytes, in one access.
    pub fn read(&self, offset: u64, head: &mut [u8], body: &mut [u8]) -> io::Result<()> {
        let len = head.len() + body.len();
        self.access(Access::Read { offset, len }, || match &self.bytes {
            Bytes::Mapped(mapping) => {
                mapping.prefetch(offset, len);
                mapping.read(offset, head);
                mapping.read(offset + head.len() as u64, body);
                Ok(())
            }
            Bytes::Direct(direct) => direct.read(offset, head, body),
        })
    }

    /// Like [`read`](Self::read), but only from an SSD's write buffer. Returns whether it could.
    pub fn read_buffered(&self, offset: u64, head: &mut [u8], body: &mut [u8]) -> bool {
        matches!(&self.bytes, Bytes::Direct(direct) if direct.read_window(offset, head, body))
    }

    /// Like [`read`](Self::read), for bytes that are not in that buffer. It fails with `TimedOut`
    /// if an SSD takes longer than `patience`.
    pub fn read_within(
        &self,
        offset: u64,
        patience: Duration,
        head: &mut [u8],
        body: &mut [u8],
    ) -> io::Result<()> {
        match &self.bytes {
            Bytes::Mapped(_) => self.read(offset, head, body),
            Bytes::Direct(it) => it.read_within((offset, patience), head, body, self.hook.as_ref()),
        }
    }

    /// Reads several ranges of an SSD at once, as [`Direct::read_together`] describes.
    pub fn read_together(
        &self,
        ranges: &[Range<u64>],
        patience: Duration,
        take: impl FnMut(usize, &[u8]),
    ) -> io::Result<()> {
        match (&self.bytes, &self.hook) {
            (Bytes::Direct(direct), None) => direct.read_together(ranges, patience, take),
            _ => Err(io::ErrorKind::WouldBlock.into()),
        }
    }

    /// The least that is worth reading.
    pub fn sector(&self) -> u64 {
        match &self.bytes {
            Bytes::Mapped(_) => SECTOR as u64,
            Bytes::Direct(direct) => direct.sector,
        }
    }

    /// Whether touching `range` is known to raise SIGBUS, as a line of persistent memory does once
    /// it has had an error.
    pub fn is_poisoned(&self, range: Range<u64>) -> bool {
        let (Bytes::Mapped(mapping), Some(file)) = (&self.bytes, &self.file) else { return false };
        if let Some(device) = self.devdax() {
            return device.is_poisoned(&range);
        }
        // A read of the file reports what a load would raise.
        let is_unreadable = || {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            file.file.get().and_then(|file| file.read_exact_at(&mut bytes, range.start)).is_err()
        };
        mapping.can_map(range.clone()).map_or_else(|| file.facts.dax && is_unreadable(), |it| !it)
    }

    /// Announces work on `range`. An SSD reads it in one piece, and gathers the writes to it.
    pub fn focus(&self, range: Range<u64>) -> io::Result<()> {
        match &self.bytes {
            Bytes::Direct(it) if !it.is_in_focus(&range) => it.focus(range.clone(), range.end),
            _ => Ok(()),
        }
    }

    /// The same, where nothing from `kept` on is needed, or read.
    pub fn focus_anew(&self, range: Range<u64>, kept: u64) -> io::Result<()> {
        match &self.bytes {
            Bytes::Mapped(_) => Ok(()),
            Bytes::Direct(direct) => direct.focus(range, kept),
        }
    }

    /// `offset` and the length are multiples of 32.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.access(Access::Write { offset, bytes }, || {
            match &self.bytes {
                Bytes::Mapped(mapping) => mapping.write(offset, bytes),
                Bytes::Direct(direct) => direct.write(offset, bytes)?,
            }
            Ok(())
        })
    }

    /// Makes every write so far survive the end of the process.
    pub fn write_back(&self) -> io::Result<()> {
        match &self.bytes {
            Bytes::Mapped(_) => Ok(()),
            Bytes::Direct(direct) => direct.write_back(),
        }
    }

    /// Makes a range survive the loss of power.
    pub fn flush(&self, offset: u64, len: usize) -> io::Result<()> {
        self.access(Access::Flush { offset, len }, || match &self.bytes {
            Bytes::Mapped(_) if self.devdax().is_some_and(|device| !device.persistent) => Ok(()),
            Bytes::Mapped(_) if !self.can_flush() => {
                Err(io::Error::other("on this processor, stores to devdax cannot be made durable"))
            }
            Bytes::Mapped(mapping) => mapping.flush(offset, len),
            Bytes::Direct(direct) => direct.flush(),
        })
    }

    /// devdax has no `msync`, so there a store must be durable by itself.
    pub fn can_flush(&self) -> bool {
        self.devdax().is_none() || matches!(&self.bytes, Bytes::Mapped(it) if it.synchronous)
    }

    fn devdax(&self) -> Option<&Devdax> {
        self.file.as_ref()?.facts.devdax.as_ref()
    }

    fn access(&self, access: Access, perform: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        hooked(self.hook.as_ref(), access, perform)
    }
}

/// A device cannot be empty as a file can, so one that starts with 2 MiB of zeros is free.
fn map_devdax(file: &TierFile, device: &Devdax, size: u64, overwrites: bool) -> Result<Mapping> {
    let path = file.path.clone();
    let mapped = size.max(HUGE_PAGE.min(device.size)).next_multiple_of(device.align);
    if mapped > device.size {
        return Err(Error::NoSpace { path, size });
    }
    let mapping = file.file.get().and_then(|file| Mapping::shared(file, mapped, true));
    let mapping = mapping.map_err(Error::io("map", &path))?;
    let mut start = vec![0; mapped.min(HUGE_PAGE) as usize];
    for (page, offset) in start.chunks_mut(PAGE).zip((0..).step_by(PAGE)) {
        if !device.is_poisoned(&(offset..offset + PAGE as u64)) {
            mapping.read(offset, page);
        }
    }
    let is_foreign = !start.starts_with(&MAGIC) && start.iter().any(|&byte| byte != 0);
    // Without its first page there is no telling, and the opening goes on to report that.
    if is_foreign && !overwrites && !device.is_poisoned(&(0..HEADER as u64)) {
        let remedy = "if its data is not needed, zero its start with `daxio -z -l 2M -o DEVICE`, \
                      or use `Tier::overwrite_device`";
        return Err(Error::NotATier { path, remedy });
    }
    Ok(mapping)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devdax_is_taken_only_if_blank_or_ours_or_given_up_and_large_enough_for_whole_pages() {
        let dir = tempfile::tempdir().unwrap();
        let node = TierFile::open(&dir.path().join("dax0.0")).unwrap();
        let (file, size) = (node.file.get().unwrap(), 3 * HUGE_PAGE);
        file.set_len(size).unwrap();
        let device = Devdax { size, align: 2 * HUGE_PAGE, persistent: true, poisoned: Vec::new() };
        let map = |size| map_devdax(&node, &device, size, false);

        assert!(map(HUGE_PAGE + PAGE as u64).is_ok());
        assert!(matches!(map(2 * HUGE_PAGE + PAGE as u64), Err(Error::NoSpace { .. })));
        file.write_all_at(b"somebody's data", 70_000).unwrap();
        assert!(map(HUGE_PAGE).is_err_and(|error| error.to_string().contains("daxio")));
        assert!(map_devdax(&node, &device, HUGE_PAGE, true).is_ok());
        file.write_all_at(&MAGIC, 0).unwrap();
        assert!(map(HUGE_PAGE).is_ok());
    }
}
