//! Messages by their ids.

pub mod health;
pub mod index;
pub mod message;
