//! Which process on this host has a directory open to write, or to read with writers kept out.
//!
//! Each *signs* the directory: it locks a byte of it whose offset says who it is. The system does
//! not say who holds such a lock. A directory takes only shared ones, so a rival is looked for after
//! signing.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::{Lock, lock};

/// An offset is a process id, the namespace in which it has that id, and then a bit for readers.
const ID_BITS: u32 = 22;
const WRITERS: Range<u64> = 0..1 << (ID_BITS + 32);
const ANYONE: Range<u64> = 0..2 * WRITERS.end;

const ROUNDS: u32 = 16;

fn own_namespace() -> u32 {
    fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino() as u32)
}

/// Fails with `ErrorKind::WouldBlock` if a rival has signed.
pub(super) fn sign(dir: &File, kind: Lock) -> io::Result<()> {
    let name = u64::from(own_namespace()) << ID_BITS | u64::from(std::process::id());
    let (byte, rivals) = match kind {
        Lock::Exclusive => (name, ANYONE),
        Lock::Shared => (WRITERS.end + name, WRITERS),
    };
    // Where there can be no signature, the data file's lock still keeps rivals out.
    let has_rival = || matches!(lock::find(dir, rivals.clone()), Ok(Some(_)));
    for round in 0..ROUNDS {
        if has_rival() {
            break;
        }
        if lock::set(dir, byte..byte + 1, Some(Lock::Shared)).is_err() || !has_rival() {
            return Ok(());
        }
        // Two have signed at once. Both step back, and one returns first.
        let _ = lock::set(dir, ANYONE, None);
        std::thread::sleep(Duration::from_micros(RandomState::new().hash_one(round) % 2000));
    }
    Err(ErrorKind::WouldBlock.into())
}

/// The id, as this process sees it, of one that has signed `dir` or has it to itself.
pub(super) fn find(dir: &File) -> Option<u32> {
    let Some(byte) = [WRITERS, ANYONE].into_iter().find_map(|who| lock::find(dir, who).ok()?)
    else {
        return lockers(dir, "WRITE")?.pop();
    };
    let (id, namespace) = (byte as u32 % (1 << ID_BITS), (byte >> ID_BITS) as u32);
    if namespace == own_namespace() {
        return Some(id);
    }
    lockers(dir, "READ")?.into_iter().find(|&locker| innermost_id(locker) == Some(id))
}

/// The processes that hold a lock of this `kind` on all of `dir`.
fn lockers(dir: &File, kind: &str) -> Option<Vec<u32>> {
    let status = dir.metadata().ok()?;
    let device = status.dev() as _;
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let wanted = format!("{major:02x}:{minor:02x}:{}", status.ino());
    let locker = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "FLOCK", _, its_kind, id, file, ..] if its_kind == kind && file == wanted => {
            id.parse().ok().filter(|&id| id > 0)
        }
        _ => None,
    };
    Some(fs::read_to_string("/proc/locks").ok()?.lines().filter_map(locker).collect())
}

/// The id that a process has in its own container.
fn innermost_id(process: u32) -> Option<u32> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let ids = status.lines().find_map(|line| line.strip_prefix("NSpid:"))?;
    ids.split_whitespace().next_back()?.parse().ok()
}
