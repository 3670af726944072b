//! What an operator asks for.

pub mod device_admin;
pub mod inject;
pub mod monitor;
