//! Bounds on memory, processor time and the catalog's disk.

pub mod budget;
pub mod buffer;
pub mod capacity;
pub mod data_directory;
pub mod reserve;
mod workers;
