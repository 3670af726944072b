//! Counts of what the other parts do.

pub mod events;
pub mod metrics;
pub mod progress;
