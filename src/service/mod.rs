//! What Tannery does, apart from how it is asked: it joins the catalog, the devices and the codes.
//!
//! The order of a write is what makes it durable: the version is announced in the catalog, its
//! shards are synced, and only then is it made current. A crash at any point leaves the old
//! version current and the new one's shards listed for collection.

mod background;
mod capacity;
mod collect;
mod device_admin;
mod download;
mod error;
mod healing;
mod holds;
mod inject;
mod local_read;
mod messages;
mod metrics;
mod rebuild;
mod recover;
mod repair;
mod startup;
mod upload;

use std::sync::Arc;

pub use device_admin::{DeviceReport, Readiness, Replacement};
pub use error::ServiceError;
pub use inject::{Corrupted, Corruption, FaultList};
pub use local_read::{Address, ReadOptions, SymbolRead};
pub use messages::{Message, MessageInfo, MessagePage};
pub use metrics::Metrics;
pub use rebuild::rebuild_catalog;
pub use repair::RepairReport;
pub use upload::Upload;

use crate::catalog::Catalog;
use crate::config::Config;
use crate::device::Devices;

type Result<T> = std::result::Result<T, ServiceError>;

#[derive(Debug)]
pub struct Service {
    pub config: Config,
    pub metrics: Metrics,
    catalog: Catalog,
    devices: Devices,
    data_directory: startup::DataDirectory,
    capacity: capacity::Capacity,
    cache: messages::MessageCache,
    holds: Arc<holds::Holds>,
    repair_queue: healing::RepairQueue,
    /// Keeps a slow read of the simulated device states from undoing a later one.
    simulation_order: tokio::sync::Mutex<()>,
}

/// Runs blocking or heavy work off the async threads, in the caller's log span.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let span = tracing::Span::current();
    Ok(tokio::task::spawn_blocking(move || span.in_scope(work)).await?)
}

/// Runs work to its end even if the caller goes away, as a client may at any moment.
async fn uncancellable<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(tracing::Instrument::in_current_span(work)).await?
}

/// A seed that JavaScript can hold exactly.
fn fresh_seed() -> u64 {
    rand::random::<u64>() >> 11
}
