//! Giving a new file the mode and the owner of another. At no moment is it open to more users.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, fchown};

/// Who may use a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Permissions {
    /// The nine bits for its user, its group and others.
    pub mode: u32,
    /// Its user's id.
    pub user: u32,
    /// Its group's id.
    pub group: u32,
}

impl Permissions {
    /// The mode to create a file with, until [`Permissions::give_to`].
    pub(super) const PRIVATE: u32 = 0o600;

    /// Does as much as the process and the file system allow. Whatever they refuse leaves the file
    /// more private than was asked.
    pub(super) fn give_to(self, file: &File) {
        let mode = match fchown(file, None, Some(self.group)) {
            Ok(()) => self.mode,
            // The file stays in another group, which gets no more than everyone has.
            Err(_) => self.mode & (0o707 | self.mode << 3),
        };
        let _ = file.set_permissions(fs::Permissions::from_mode(mode));
        // Last, since only its owner may change a file's mode.
        let _ = fchown(file, Some(self.user), None);
    }
}
