//! Every lock, atomic and wait of the engine comes from here, so that a model checker can
//! put its own in their place.

pub use parking_lot::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use std::hint::spin_loop;
pub use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize, Ordering};
pub use std::thread::sleep;

/// How long to spin for another thread before sleeping: a few microseconds, which is about what
/// waking a sleeper costs.
pub const SPINS: usize = 200;
