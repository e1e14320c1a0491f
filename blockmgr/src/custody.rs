//! Whether the open data file is still the one that a later open would find.
//!
//! The system lets a process go on writing to a file that has been removed or replaced, and reports
//! every sync of it as a success.

use crate::fs::{Dir, Permissions};
use crate::header::Header;
use crate::store::BlockManager;
use crate::{Error, Result, error};

impl BlockManager {
    /// Fails with [`Error::FileLost`] unless `name` in `dir` still stands for the data file.
    pub fn check_named(&self, dir: &Dir, name: &str) -> Result<()> {
        match self.with_devices(|devices| dir.holds(name, &devices.file))? {
            true => Ok(()),
            false => Err(Error::FileLost { path: self.path.clone() }),
        }
    }

    /// Fails with [`Error::Corrupt`] if the file has been cut short or copied over, which a new
    /// header would hide. No checkpoint may be committed during this call.
    pub fn check_not_overwritten(&self) -> Result<()> {
        let expected = self.is_settled().then(|| self.manifest());
        let _resizing = self.resizing.lock();
        let (size, header) =
            self.with_devices(|devices| Ok((devices.file.size()?, Header::read(&devices.file))))?;
        if size < self.file_size() {
            return Err(error::corrupt(&self.path, size, "it was truncated while it was open"));
        }
        match header {
            Ok(header) if expected.is_none_or(|expected| header.manifest == expected) => Ok(()),
            Err(error @ Error::Io { .. }) => Err(error),
            _ => Err(error::corrupt(&self.path, 0, "it was overwritten while it was open")),
        }
    }

    /// The data file's present mode and owner, which every file made from it takes.
    pub fn permissions(&self) -> Result<Permissions> {
        self.with_devices(|devices| Ok(devices.file.status()?.permissions))
    }
}
