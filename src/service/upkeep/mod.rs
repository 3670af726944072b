//! Keeping blobs sound, and deleting those that are retired.

pub mod audit;
pub mod collect;
pub mod healing;
pub mod repair;
