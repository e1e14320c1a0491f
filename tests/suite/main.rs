//! Whole-engine tests, in one program so that they link once and run in parallel.

mod admin;
mod back_pressure;
mod basics;
mod cache;
mod crowds;
mod damage;
mod encryption;
mod failures;
mod fixture;
mod footprint;
mod forks;
mod formats;
mod full_disk;
mod inference;
mod isolation;
mod layers;
mod model;
mod mounts;
mod moved_files;
mod operations;
mod privacy;
mod process_limits;
mod recovery;
mod tables;
mod tier;
