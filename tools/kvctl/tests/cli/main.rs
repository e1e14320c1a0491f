//! Runs the `kvctl` binary as a user would.

mod copying;
mod database;
mod loading;
mod other_engines;
mod rows;
mod safety;
mod sandbox;
mod spreadsheets;
mod tables;
