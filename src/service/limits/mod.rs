//! Bounds on requests, memory, processor time and the catalog's disk.

pub mod budget;
pub mod buffer;
pub mod capacity;
pub mod data_directory;
pub mod lobby;
pub mod md5;
pub mod places;
pub mod reserve;
pub mod workers;
