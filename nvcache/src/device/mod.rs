//! The bytes under a tier: a mapping, or a file under direct I/O.
//!
//! Any thread may read at any time, and one at a time writes. A read that races with a write gets
//! a mixture of old and new bytes, so the caller checks its copy.

mod copy;
mod direct;
mod file;
mod mapping;

use std::io;
use std::ops::Range;

use self::direct::Direct;
use self::file::TierFile;
use self::mapping::Mapping;
use crate::error::{Error, Result};
use crate::geometry::PAGE;
use crate::hook::{Access, Hook};
use crate::medium::Medium;
use crate::settings::{Location, Settings};

/// Starts a tier's first page and its last. Either one marks the file as ours to overwrite.
pub(crate) const MAGIC: [u8; 8] = *b"NVCACHE\0";

/// devdax maps only whole huge pages.
const HUGE_PAGE: u64 = 2 << 20;

pub(crate) struct Device {
    pub medium: Medium,
    pub detected: Medium,
    bytes: Bytes,
    hook: Option<Hook>,
    /// Holds the lock, and so is dropped last.
    _file: Option<TierFile>,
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
            (Some(file), _) => match file.facts.devdax_size {
                Some(available) => Bytes::Mapped(map_devdax(file, size, available)?),
                None => {
                    file.claim(size)?;
                    let map = || Mapping::shared(file.file.get()?, size, medium == Medium::Optane);
                    let mapping = (medium != Medium::Ssd).then(map).transpose().map_err(failed)?;
                    file.end_at(size)?;
                    match mapping {
                        Some(mapping) => Bytes::Mapped(mapping),
                        None => Bytes::Direct(
                            Direct::new(file.file.clone()).map_err(Error::io("open", &path))?,
                        ),
                    }
                }
            },
        };
        Ok(Self { medium, detected, bytes, hook: settings.hook.clone(), _file: file })
    }

    /// Fills `head` and then `body` from consecutive bytes, in one access.
    pub fn read(&self, offset: u64, head: &mut [u8], body: &mut [u8]) -> io::Result<()> {
        let len = head.len() + body.len();
        self.access(Access::Read { offset, len }, || match &self.bytes {
            Bytes::Mapped(mapping) => {
                mapping.read(offset, head);
                mapping.read(offset + head.len() as u64, body);
                Ok(())
            }
            Bytes::Direct(direct) => direct.read(offset, head, body),
        })
    }

    /// Announces work on `range`. An SSD reads it in one piece, and gathers the writes to it.
    pub fn focus(&self, range: Range<u64>) -> io::Result<()> {
        match &self.bytes {
            Bytes::Mapped(_) => Ok(()),
            Bytes::Direct(direct) => direct.focus(range),
        }
    }

    /// Writes inside the range in focus. `offset` and the length are multiples of 32.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.access(Access::Write { offset, bytes }, || {
            match &self.bytes {
                Bytes::Mapped(mapping) => mapping.write(offset, bytes),
                Bytes::Direct(direct) => direct.write(offset, bytes),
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
            Bytes::Mapped(mapping) => mapping.flush(offset, len),
            Bytes::Direct(direct) => direct.flush(),
        })
    }

    fn access(
        &self,
        access: Access,
        mut perform: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        match &self.hook {
            None => perform(),
            Some(hook) => hook(access, &mut perform),
        }
    }
}

/// A device cannot be empty as a file can, so one that starts with a huge page of zeros is free.
fn map_devdax(file: &TierFile, size: u64, available: u64) -> Result<Mapping> {
    let path = file.path.clone();
    let mapped = size.next_multiple_of(HUGE_PAGE);
    if mapped > available {
        return Err(Error::NoSpace { path, size });
    }
    let mapping = file.file.get().and_then(|file| Mapping::shared(file, mapped, true));
    let mapping = mapping.map_err(Error::io("map", &path))?;
    let mut start = vec![0; HUGE_PAGE as usize];
    mapping.read(0, &mut start);
    if !start.starts_with(&MAGIC) && start.iter().any(|&byte| byte != 0) {
        return Err(Error::NotATier { path });
    }
    Ok(mapping)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn devdax_is_taken_only_if_blank_or_ours_and_large_enough() {
        let dir = tempfile::tempdir().unwrap();
        let device = TierFile::open(&dir.path().join("dax0.0")).unwrap();
        let file = device.file.get().unwrap();
        file.set_len(2 * HUGE_PAGE).unwrap();
        let map = |size| map_devdax(&device, size, 2 * HUGE_PAGE);

        assert!(map(HUGE_PAGE + PAGE as u64).is_ok());
        assert!(matches!(map(2 * HUGE_PAGE + PAGE as u64), Err(Error::NoSpace { .. })));
        file.write_all_at(b"somebody's data", 70_000).unwrap();
        assert!(matches!(map(HUGE_PAGE), Err(Error::NotATier { .. })));
        file.write_all_at(&MAGIC, 0).unwrap();
        assert!(map(HUGE_PAGE).is_ok());
    }
}
