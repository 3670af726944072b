//! The disks of other machines, and serving one's own to them.
//!
//! The protocol is the [`Device`](super::Device) trait, one call at a time on each connection. Its only state is the
//! shard that a connection is writing, which goes when the connection does. Calls block as those to a local disk
//! do, so the same threads and deadlines apply. A heartbeat ends them all when their node falls silent.

mod address;
mod credentials;
mod link;
mod peer;
mod remote;
mod server;
mod session;
#[cfg(test)]
mod tests;
mod wire;

pub use address::{DiskAddress, NodeAddress};
pub use link::network_bytes;
pub use remote::Peers;
pub use server::DiskServer;
