//! Lets a test or an experiment stand between a tier and its medium.

use std::io;
use std::sync::Arc;

/// One access to the medium. Offsets count from the start of the tier's file.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
#[cfg_attr(not(feature = "internal-testing"), allow(dead_code))]
pub enum Access<'a> {
    Read { offset: u64, len: usize },
    Write { offset: u64, bytes: &'a [u8] },
    Flush { offset: u64, len: usize },
}

/// Makes the access that a hook was told of.
pub type Perform<'a> = &'a mut dyn FnMut() -> io::Result<()>;

pub(crate) type Hook = Arc<dyn Fn(Access<'_>, Perform<'_>) -> io::Result<()> + Send + Sync>;

/// Makes an access, through the hook if there is one.
pub(crate) fn hooked(
    hook: Option<&Hook>,
    access: Access,
    mut perform: impl FnMut() -> io::Result<()>,
) -> io::Result<()> {
    match hook {
        None => perform(),
        Some(hook) => hook(access, &mut perform),
    }
}
