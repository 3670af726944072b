//! Counts of what the other parts do.

pub mod metrics;
pub mod progress;
