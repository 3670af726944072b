//! Experiments: building the paper's constructions by name, and measuring them beside its theory.

pub mod construction;
pub mod export;
pub mod faults;
mod graph_file;
pub mod growth;
pub mod plan;
pub mod plot;
pub mod sweep;

/// Where long work says how far it is.
pub trait Progress {
    /// `done` runs from 0 to 1 in each stage.
    fn report(&self, stage: &str, done: f64);
}
