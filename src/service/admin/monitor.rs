//! The store at a glance: readiness, status and metrics.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use utoipa::ToSchema;

use crate::blob::{CodeRequest, MAX_SHARDS, losses_tolerated, protection};
use crate::code::{CodeSpec, StoredCode};
use crate::config::Config;
use crate::service::account::{Accounting, Unaccounted};
use crate::service::meters::metrics::{Metrics, Snapshot};
use crate::service::names::health::{Health, Totals};
use crate::service::{Result, blocking};

/// Monitoring must answer while the catalog does not.
pub(in crate::service) const CATALOG_PATIENCE: Duration = Duration::from_secs(2);

/// Whether the service can take writes.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Readiness {
    /// Whether the catalog takes changes and enough devices are writable for the default code.
    pub ready: bool,
    pub catalog: bool,
    /// What is wrong with the catalog, and the remedy.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub catalog_problem: Option<String>,
    pub devices: usize,
    pub devices_online: usize,
    pub devices_writable: usize,
    /// How many writable devices a write needs.
    pub devices_needed: usize,
}

/// The server at a glance.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub version: String,
    pub fault_injection: bool,
    /// Whether the server has a key, and so seals new messages.
    pub sealing: bool,
    /// What the code of new messages costs and survives, in plain words.
    #[serde(default)]
    pub protection: String,
    #[serde(flatten)]
    pub readiness: Readiness,
    #[serde(flatten)]
    pub totals: Totals,
    #[serde(flatten)]
    pub unaccounted: Unaccounted,
    /// What needs an operator, and what to do.
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct Monitor {
    pub usual: UsualCode,
    pub(in crate::service) config: Arc<Config>,
    pub(in crate::service) health: Health,
    pub(in crate::service) metrics: Arc<Metrics>,
    pub(in crate::service) accounting: Arc<Accounting>,
}

/// The code of a write that names none.
#[derive(Debug)]
pub struct UsualCode {
    pub protection: String,
    devices_needed: usize,
}

impl UsualCode {
    /// Blocks. It fails if the settings ask for what cannot be built.
    pub(in crate::service) fn of(config: &Config) -> anyhow::Result<Self> {
        let shards = config.device_addresses().len().min(MAX_SHARDS);
        let choice = CodeRequest::default().resolve(config.parity, shards)?;
        if let (Some(parity), Some(margin)) = (config.parity, config.write_margin) {
            anyhow::ensure!(
                margin <= parity,
                "write_margin is {margin}, but cannot be more than the parity of {parity}"
            );
        }
        let code = StoredCode::get(CodeSpec { inner: choice.inner, graph: choice.graph, vertices: 32 })?;
        let devices_needed = shards - config.allowed_failures(choice.inner, losses_tolerated(&code, shards));
        Ok(Self { protection: protection(&code, shards), devices_needed })
    }
}

impl Monitor {
    pub async fn readiness(&self) -> Result<Readiness> {
        let catalog_problem = match timeout(CATALOG_PATIENCE, self.health.catalog.check()).await {
            Ok(checked) => checked.err().map(|error| error.to_string()),
            Err(_) => Some("it does not answer".into()),
        };
        let devices = self.health.devices.clone();
        // Anyone may ask, and requests to a bucket cost money. The background probe is recent enough.
        if !devices.are_remote() {
            blocking(move || devices.probe(false)).await?;
        }
        let devices_needed = self.usual.devices_needed;
        let health = self.health.devices.health();
        let devices_writable = health.iter().filter(|health| health.is_writable()).count();
        Ok(Readiness {
            ready: catalog_problem.is_none() && devices_writable >= devices_needed,
            catalog: catalog_problem.is_none(),
            catalog_problem,
            devices: health.len(),
            devices_online: health.iter().filter(|health| health.is_online()).count(),
            devices_writable,
            devices_needed,
        })
    }

    pub async fn status(&self) -> Result<Status> {
        let readiness = self.readiness().await?;
        let (totals, unaccounted) = (self.health.totals().await?, self.accounting.summary().await?);
        let unreadable = (totals.unreadable > 0).then(|| {
            format!(
                "{} of the messages cannot be read now; `tannery ls --in-trouble` lists them",
                totals.unreadable
            )
        });
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            fault_injection: self.config.fault_injection,
            sealing: self.health.keys.newest().is_some(),
            protection: self.usual.protection.clone(),
            warnings: unaccounted.advice().into_iter().chain(unreadable).collect(),
            readiness,
            totals,
            unaccounted,
        })
    }

    /// All metrics as OpenMetrics text. Those from the catalog are left out while it is away.
    pub async fn metrics(&self) -> String {
        let both = async { Some((self.health.totals().await.ok()?, self.accounting.summary().await.ok()?)) };
        let (counted, mut now) = (timeout(CATALOG_PATIENCE, both).await.ok().flatten(), Snapshot::new());
        now.gauge("catalog_up", "Whether the catalog answers", counted.is_some());
        if let Some((totals, unaccounted)) = counted {
            now.gauge("messages", "Messages stored", totals.messages);
            now.gauge(
                "degraded_messages",
                "Messages with a shard offline, missing or damaged",
                totals.degraded,
            );
            now.gauge("unreadable_messages", "Messages that cannot be read now", totals.unreadable);
            now.gauge("message_bytes", "Size of all messages", totals.message_bytes);
            now.gauge("stored_bytes", "Size of all their shards", totals.stored_bytes);
            now.gauge(
                "unaccounted_versions",
                "Versions on the devices that belong to no message",
                unaccounted.unaccounted_versions,
            );
            now.gauge("unaccounted_bytes", "Size of their shards", unaccounted.unaccounted_bytes);
            now.gauge(
                "catalog_behind",
                "Whether the catalog is older than its devices",
                unaccounted.catalog_behind,
            );
        }
        now.devices(&self.health.devices);
        now.render(&self.metrics)
    }
}
