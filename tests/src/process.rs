//! Processes for tests that fork, or that change a limit of the whole process.

#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;

/// Set in the process that [`alone`] starts.
const IS_ALONE: &str = "TIERSTONE_TEST_IS_ALONE";

/// A child that runs for longer has hung on something that it inherited.
const PATIENCE_SECONDS: u32 = 120;

/// Runs the calling test again in a process of its own, and `test` only there.
///
/// # Panics
///
/// If it fails there.
pub fn alone(test: impl FnOnce()) {
    if std::env::var_os(IS_ALONE).is_some() {
        return test();
    }
    let output = Command::new(std::env::current_exe().unwrap())
        .args([std::thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(IS_ALONE, "1")
        .output()
        .unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|s| String::from_utf8_lossy(s));
    let passed = output.status.success() && stdout.contains(" 1 passed");
    assert!(passed, "{}\n{stdout}\n{stderr}", output.status);
}

/// A forked child.
#[must_use]
pub struct Child(libc::pid_t);

/// Gives `work` its copy of `state` in a forked child, which then exits without dropping anything
/// else. Call it inside [`alone`], where no other test holds a lock.
pub fn fork<T>(state: T, work: impl FnOnce(T)) -> (T, Child) {
    assert!(std::env::var_os(IS_ALONE).is_some(), "a test that forks must run alone");
    // SAFETY: the only other threads are those of the code under test, which promises to bear this.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0, "cannot fork");
    if pid > 0 {
        return (state, Child(pid));
    }
    // SAFETY: it only sets a timer.
    unsafe { libc::alarm(PATIENCE_SECONDS) };
    let failed = catch_unwind(AssertUnwindSafe(|| work(state))).is_err();
    // SAFETY: it ends the process, and runs no destructor.
    unsafe { libc::_exit(failed.into()) }
}

impl Child {
    /// Waits for it.
    ///
    /// # Panics
    ///
    /// If it has panicked, crashed or hung.
    pub fn succeeds(self) {
        let mut status = 0;
        // SAFETY: the call writes only to `status`.
        let ended = unsafe { libc::waitpid(self.0, &raw mut status, 0) };
        assert_eq!((ended, status), (self.0, 0), "the child has failed");
    }
}
