//! Runs the `kvctl` binary as a user would.

mod copying;
mod loading;
mod rows;
mod safety;
mod sandbox;
mod upkeep;
