//! What an operator asks for.

pub mod certificate;
pub mod checks;
pub mod cluster;
pub mod device_admin;
mod device_advice;
pub mod fault_layer;
pub mod inject;
pub mod monitor;
pub mod newcomers;
pub mod outlook;
