//! What Tannery does, apart from how it is asked: it joins the catalog and the blobs.
//!
//! Imports run one way, from the top of this list to its bottom:
//!
//! | Module | Its business |
//! |---|---|
//! | `node`, `startup`, `recovery`, `foundation` | Opening a store, and putting the parts together |
//! | `background` | The recurring workers |
//! | `admin` | What operators ask for |
//! | `team` | Buckets and their rules, users and their rights |
//! | `mover` | Making blobs as the settings want them, and compacting packs |
//! | `write`, `read` | What clients ask for |
//! | `names` | Messages: their names, versions and extents |
//! | `upkeep`, `account` | Keeping blobs whole, and the catalog true to the devices |
//! | `log` | Getting the catalog's changes onto the devices |
//! | `blobs` | Writing, opening, holding, decoding and collecting a blob |
//! | `limits`, `meters`, `supervisor` | What is rationed, counted and kept running |

mod account;
mod admin;
mod background;
mod blobs;
mod error;
mod foundation;
mod limits;
mod log;
mod meters;
mod mover;
mod names;
mod node;
mod read;
mod recovery;
#[cfg(test)]
mod simulation;
mod startup;
mod supervisor;
mod tasks;
mod team;
mod ticker;
mod upkeep;
mod write;

use std::sync::Arc;

pub use account::{Leniency, LogPage, Purged, UnaccountedPage, UnaccountedVersion};
pub use admin::certificate::Certificate;
pub use admin::device_admin::{Added, DeviceReport};
pub use admin::inject::{Corrupted, Corruption, FaultList};
pub use admin::monitor::{Readiness, Status};
pub use admin::outlook::{UsualCode, room_for_messages};
pub use blobs::intake::{Body, Inspector};
pub use error::{Cause, ServiceError};
pub use foundation::create_store;
pub use limits::budget::{Reservation, reading_for};
pub use limits::lobby::{Guest, Lobby, Seat};
pub use meters::events::EventList;
pub use meters::progress::{Progress, TaskKind, TaskList};
pub use mover::{CompactReport, MoveReport};
pub use names::gate::CHANGES_AT_ONCE;
pub use names::health::{Listing, MessageInfo, MessagePage, Totals};
pub use names::message::{Address, Message, OpenMessage};
pub use read::local_read::{ReadOptions, SymbolRead};
pub use recovery::rebuild_catalog;
pub use tasks::blocking;
use tasks::{all_of, uncancellable};
pub use team::access::Access;
pub use team::audit_log::{AuditDetails, AuditEntry, AuditLog};
pub use team::buckets::{BucketChange, BucketInfo, BucketPage, Buckets};
pub use team::caller::{Caller, Proof};
pub use team::keys::{GivenKeys, NewKeys};
pub use team::need::Need;
pub use team::permit::Permit;
pub use team::permit::Ruling;
pub use team::policies::{Attachment, GroupChange, GroupInfo, GroupList, PolicyInfo, PolicyList, PolicyText};
pub use team::rights::Grant;
pub use team::roll::Roll;
pub use team::session::{MAX_FEDERATED_SECONDS, SessionTerms, TemporaryKeys};
pub use team::supposition::Supposition;
pub use team::users::{UserInfo, UserList};
pub use upkeep::audit::{AuditReport, Verdict};
pub use upkeep::repair::RepairReport;
pub use upkeep::replace::Replacement;
pub use write::{Completion, Duplicate, MAX_PARTS, MIN_PART_BYTES, Part, ReservedVersion, Upload};

use crate::config::Config;

type Result<T> = std::result::Result<T, ServiceError>;

/// The parts that a protocol may call.
#[derive(Debug)]
pub struct Service {
    pub config: Arc<Config>,
    pub metrics: Arc<meters::metrics::Metrics>,
    pub places: limits::places::Places,
    pub index: Arc<names::index::Index>,
    pub health: names::health::Health,
    pub uploads: Arc<write::Uploads>,
    pub parts: Arc<write::Parts>,
    pub copies: Arc<write::Copies>,
    pub downloads: read::download::Downloads,
    pub local_reads: read::local_read::LocalReads,
    pub gate: Arc<names::gate::Gate>,
    pub injector: admin::inject::Injector,
    pub mover: Arc<mover::Mover>,
    pub checks: admin::checks::Checks,
    pub devices: Arc<admin::device_admin::DeviceAdmin>,
    pub accounting: Arc<account::Accounting>,
    pub monitor: admin::monitor::Monitor,
    pub buckets: Buckets,
    pub users: Arc<team::users::Users>,
    pub access: Arc<Access>,
    pub audit_log: Arc<AuditLog>,
    pub background: background::Background,
    _data_directory: limits::data_directory::DataDirectory,
}

/// A seed that JavaScript can hold exactly.
fn fresh_seed() -> u64 {
    rand::random::<u64>() >> 11
}
