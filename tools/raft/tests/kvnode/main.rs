//! Real `kvnode` processes on loopback. `tools/raft/torture` adds faults, and checks histories.

mod cluster;
mod fixture;
mod guards;
mod requests;
