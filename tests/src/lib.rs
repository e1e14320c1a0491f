//! The rig that the whole-engine tests in `suite/` and the `torture` program run on.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`sim`] | A file system that loses, tears, reorders and fails writes |
//! | [`model`] | Random calls to the whole API, checked against maps, through crashes |
//! | [`kernel`] | A real file system on a device that loses power |
//! | [`kill`] | Real processes, killed at random moments |
//! | [`attached`] | Readers in other processes beside a writer, with both sides killed |
//! | [`footprint`] | Workloads whose memory is watched, each in a process of its own |
//! | [`leaks`] | Openings that must leave no descriptor or thread behind |
//! | [`process`] | A process of its own for a test, and forked children |
//! | [`specimens`] | The checked-in databases that pin the format |
//! | [`data`], [`files`] | Rows that can be checked without being remembered, and files as bytes |

pub mod attached;
pub mod data;
pub mod files;
pub mod footprint;
pub mod kernel;
pub mod kill;
pub mod leaks;
pub mod model;
pub mod process;
pub mod sim;
pub mod specimens;
pub mod typed_specimen;

/// Compiles the examples of the README and of the guide.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/guide.md")]
struct Readme;
