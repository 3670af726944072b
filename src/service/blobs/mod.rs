//! What every user of a stored blob needs.

pub mod findings;
pub mod holds;
pub mod recover;
