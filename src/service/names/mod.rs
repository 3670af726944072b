//! Names and their versions: finding a message, describing it, and changing what a name stands for.

pub mod gate;
pub mod health;
pub mod index;
pub mod message;
