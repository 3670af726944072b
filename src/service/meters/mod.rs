//! Counts of what the other parts do.

pub mod buckets;
pub mod events;
pub mod metrics;
pub mod progress;
