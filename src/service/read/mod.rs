//! Reading messages.

pub mod download;
pub mod local_read;
mod reserved;
mod salvage;
mod transfer;
