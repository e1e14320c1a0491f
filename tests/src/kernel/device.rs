//! The power switch of `mock-disk`'s device. After a cut the device seems to go on working, and
//! forgets all of that when the power returns.

use std::path::{Path, PathBuf};
use std::process::Command;

/// The device that this process was started on.
#[derive(Clone)]
pub struct Device {
    node: PathBuf,
    mount: PathBuf,
    power: PathBuf,
}

fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?} has failed");
}

impl Device {
    /// Finds it through the variables that `mock-disk` sets.
    ///
    /// # Panics
    ///
    /// If they are not set.
    pub fn from_environment() -> Self {
        let path = |name| PathBuf::from(std::env::var_os(name).expect("mock-disk runs this"));
        let power = path("DISK_CONTROL").join("power");
        Self { node: path("DISK_DEVICE"), mount: path("DISK"), power }
    }

    /// Where its file system is mounted.
    pub fn root(&self) -> &Path {
        &self.mount
    }

    /// Lets so many more writes and flushes reach the device.
    pub fn cut_power_after(&self, requests: u64) {
        std::fs::write(&self.power, requests.to_string()).unwrap();
    }

    /// Whether the cut has yet to come.
    pub fn has_power(&self) -> bool {
        std::fs::read(&self.power).unwrap() == b"on\n"
    }

    /// Cuts the power if it is still on, and mounts what has survived. No file may be open.
    pub fn reboot(&self) {
        // It is refused if the power is off already.
        let _ = std::fs::write(&self.power, "0");
        run(Command::new("umount").arg(&self.mount));
        std::fs::write(&self.power, "on").unwrap();
        run(Command::new("blockdev").arg("--flushbufs").arg(&self.node));
        run(Command::new("mount").arg(&self.node).arg(&self.mount));
    }
}
