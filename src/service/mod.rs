//! What Tannery does, apart from how it is asked: it joins the catalog and the blobs.
//!
//! Each part holds the parts below it that it needs, and none knows the [`Service`] that gathers them.

mod accounting;
mod audit;
mod background;
mod budget;
mod buffer;
mod capacity;
mod collect;
mod data_directory;
mod device_admin;
mod download;
mod error;
mod findings;
mod healing;
mod health;
mod holds;
mod index;
mod inject;
mod local_read;
mod message;
mod metrics;
mod monitor;
mod progress;
mod recover;
mod repair;
#[cfg(test)]
mod simulation;
mod startup;
mod tasks;
mod upload;

use std::sync::Arc;

pub use accounting::{Purged, UnaccountedPage, UnaccountedVersion, rebuild_catalog};
pub use audit::{AuditReport, Verdict};
pub use device_admin::{DeviceReport, Replacement};
pub use error::{Cause, ServiceError};
pub use health::{MessageInfo, MessagePage, Totals};
pub use inject::{Corrupted, Corruption, FaultList};
pub use local_read::{ReadOptions, SymbolRead};
pub use message::{Address, Message, OpenMessage};
pub use monitor::{Readiness, Status};
pub use progress::{Progress, TaskKind, TaskList};
pub use repair::RepairReport;
pub use tasks::blocking;
use tasks::uncancellable;
pub use upload::{Body, Completion, Inspector, MAX_PARTS, MIN_PART_BYTES, Part, Upload};

use crate::config::Config;

type Result<T> = std::result::Result<T, ServiceError>;

/// The parts that a protocol may call.
#[derive(Debug)]
pub struct Service {
    pub config: Arc<Config>,
    pub metrics: Arc<metrics::Metrics>,
    pub index: Arc<index::Index>,
    pub health: health::Health,
    pub uploads: Arc<upload::Uploads>,
    pub downloads: download::Downloads,
    pub local_reads: local_read::LocalReads,
    pub collector: Arc<collect::Collector>,
    pub injector: inject::Injector,
    pub repairs: repair::Repairs,
    pub audits: audit::Audits,
    pub devices: Arc<device_admin::DeviceAdmin>,
    pub accounting: Arc<accounting::Accounting>,
    pub monitor: monitor::Monitor,
    pub background: background::Background,
}

/// A seed that JavaScript can hold exactly.
fn fresh_seed() -> u64 {
    rand::random::<u64>() >> 11
}
