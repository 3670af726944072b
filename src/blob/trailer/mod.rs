//! Reading the end of a shard, from which a catalog can be rebuilt.

mod copies;
mod parse;
#[cfg(test)]
mod tests;
mod vote;

pub use vote::read_trailer;
