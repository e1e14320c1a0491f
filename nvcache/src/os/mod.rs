//! Living in a process that may fork, and that has limits.
//!
//! **This module is not part of the API.** Tierstone's other packages build on it too, since a
//! process must have one answer to whether it has forked.

#[cfg(target_os = "linux")]
pub mod aio;
mod descriptor;
mod file_system;
pub mod locks;
pub mod memory;
mod process;

use std::io;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

pub use self::descriptor::Unshared;
pub use self::file_system::FileSystemKind;
pub use self::process::{ForkHandlers, Local, PerProcess, Process};

/// Fails with `FileTooLarge` if this process may not write a file up to `end`. Asking first spares
/// it the `SIGXFSZ` that the attempt would raise.
pub fn check_file_size_limit(end: u64) -> io::Result<()> {
    match rustix::process::getrlimit(rustix::process::Resource::Fsize).current {
        Some(limit) if end > limit => Err(rustix::io::Errno::FBIG.into()),
        _ => Ok(()),
    }
}

/// Starts a thread, and returns once it runs. A thread that is starting holds a lock of the standard
/// library, and a child that was forked just then could start none of its own.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let (starting, started) = mpsc::channel::<()>();
    let thread = thread::Builder::new().name(name.into()).spawn(move || {
        drop(starting);
        work();
    })?;
    _ = started.recv();
    Ok(thread)
}
