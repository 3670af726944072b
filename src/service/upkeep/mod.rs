//! Keeping blobs whole. Everything here takes a blob, and never opens a message.

pub mod audit;
pub mod healing;
pub mod mender;
mod refit;
pub mod repair;
pub mod replace;
