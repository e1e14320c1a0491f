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
mod formats;
mod full_disk;
mod inference;
mod isolation;
mod layers;
mod model;
mod operations;
mod recovery;
mod tables;
mod tier;
