//! A real file system on the device of `tests/kernel/mock-disk`, and a way to meddle with the
//! engine's calls to it.

mod device;
mod tap;

pub use self::device::Device;
pub use self::tap::{Omission, Tap};
