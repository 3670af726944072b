//! Reading messages.

pub mod download;
pub mod local_read;
mod salvage;
mod transfer;
