//! What Tannery does, apart from how it is asked: it joins the catalog and the blobs.
//!
//! Each part holds the parts below it that it needs, and none knows the [`Service`] that gathers them.

mod account;
mod admin;
mod background;
mod blobs;
mod error;
mod limits;
mod meters;
mod names;
mod read;
#[cfg(test)]
mod simulation;
mod startup;
mod tasks;
mod upkeep;
mod write;

use std::sync::Arc;

pub use account::{Purged, UnaccountedPage, UnaccountedVersion, rebuild_catalog};
pub use admin::device_admin::{DeviceReport, Replacement};
pub use admin::inject::{Corrupted, Corruption, FaultList};
pub use admin::monitor::{Readiness, Status};
pub use error::{Cause, ServiceError};
pub use meters::progress::{Progress, TaskKind, TaskList};
pub use names::health::{MessageInfo, MessagePage, Totals};
pub use names::message::{Address, Message, OpenMessage};
pub use read::local_read::{ReadOptions, SymbolRead};
pub use tasks::blocking;
use tasks::uncancellable;
pub use upkeep::audit::{AuditReport, Verdict};
pub use upkeep::repair::RepairReport;
pub use write::{Body, Completion, Inspector, MAX_PARTS, MIN_PART_BYTES, Part, Upload};

use crate::config::Config;

type Result<T> = std::result::Result<T, ServiceError>;

/// The parts that a protocol may call.
#[derive(Debug)]
pub struct Service {
    pub config: Arc<Config>,
    pub metrics: Arc<meters::metrics::Metrics>,
    pub index: Arc<names::index::Index>,
    pub health: names::health::Health,
    pub uploads: Arc<write::Uploads>,
    pub downloads: read::download::Downloads,
    pub local_reads: read::local_read::LocalReads,
    pub collector: Arc<upkeep::collect::Collector>,
    pub injector: admin::inject::Injector,
    pub repairs: upkeep::repair::Repairs,
    pub audits: upkeep::audit::Audits,
    pub devices: Arc<admin::device_admin::DeviceAdmin>,
    pub accounting: Arc<account::Accounting>,
    pub monitor: admin::monitor::Monitor,
    pub background: background::Background,
}

/// A seed that JavaScript can hold exactly.
fn fresh_seed() -> u64 {
    rand::random::<u64>() >> 11
}
