//! The store at a glance: readiness, status and metrics.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use utoipa::ToSchema;

use super::certificate::Certificate;
use super::cluster::{Cluster, measure_links};
use super::outlook::{Facts, Outlook, UsualCode};
use crate::blob::MAX_SHARDS;
use crate::config::Config;
use crate::device::Duty;
use crate::service::account::{Accounting, Unaccounted};
use crate::service::blobs::Blobs;
use crate::service::blobs::homes::Roster;
use crate::service::meters::metrics::{Metrics, Snapshot};
use crate::service::meters::progress::Tasks;
use crate::service::names::health::{Health, Totals};
use crate::service::supervisor::{Supervisor, Worker};
use crate::service::team::audit_log::AuditLog;
use crate::service::team::buckets::Buckets;
use crate::service::team::users::Users;
use crate::service::upkeep::healing::LAST_SCRUB_KEY;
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
    #[serde(flatten)]
    pub outlook: Outlook,
    #[serde(flatten)]
    pub readiness: Readiness,
    #[serde(flatten)]
    pub totals: Totals,
    #[serde(flatten)]
    pub unaccounted: Unaccounted,
    #[serde(flatten)]
    pub cluster: Cluster,
    /// The segments of the log, and their size on the devices.
    pub log_segments: u64,
    pub log_bytes: u64,
    pub workers: Vec<Worker>,
    /// What needs an operator, and what to do.
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct Monitor {
    pub(in crate::service) blobs: Blobs,
    pub(in crate::service) supervisor: Arc<Supervisor>,
    pub(in crate::service) tasks: Arc<Tasks>,
    pub(in crate::service) config: Arc<Config>,
    pub(in crate::service) health: Health,
    pub(in crate::service) metrics: Arc<Metrics>,
    pub(in crate::service) accounting: Arc<Accounting>,
    pub(in crate::service) users: Arc<Users>,
    pub(in crate::service) audit_log: Arc<AuditLog>,
    pub(in crate::service) certificate: Mutex<Option<Certificate>>,
}

impl Monitor {
    pub fn note_certificate(&self, certificate: Certificate) {
        *self.certificate.lock() = Some(certificate);
    }

    pub async fn readiness(&self) -> Result<Readiness> {
        let catalog_problem = match timeout(CATALOG_PATIENCE, self.health.catalog.check()).await {
            Ok(checked) => checked.err().map(|error| error.to_string()),
            Err(_) => Some(
                self.health
                    .catalog
                    .lack_of_primary()
                    .map_or("it does not answer".into(), |lack| lack.to_string()),
            ),
        };
        let devices = self.health.devices.clone();
        // Anyone may ask, and requests to buckets or nodes have their cost. The background probe is recent enough.
        if !devices.are_remote() && !devices.are_on_nodes() {
            blocking(move || devices.probe(false)).await?;
        }
        let devices_needed = self.usual_code().await?.devices_needed_now(&Roster::of(&self.blobs.devices));
        let mut health = self.health.devices.health();
        health.retain(|health| health.duty.may_have_shards());
        let devices_writable =
            health.iter().filter(|health| health.is_writable() && health.duty == Duty::Serving).count();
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

    pub(in crate::service) async fn usual_code(&self) -> Result<UsualCode> {
        let (config, shards) = (self.config.clone(), self.blobs.devices.serving().len().min(MAX_SHARDS));
        blocking(move || UsualCode::of(&config, shards)).await?
    }

    async fn outlook(&self) -> Result<(Outlook, Vec<String>)> {
        let (config, blobs) = (self.config.clone(), self.blobs.clone());
        let facts = Facts {
            tallies: blobs.catalog.tallies().await?,
            healing_rate: self.tasks.healing_rate(),
            last_scrub: blobs
                .catalog
                .settings()
                .await?
                .get(LAST_SCRUB_KEY)
                .and_then(|time| time.parse().ok()),
        };
        blocking(move || Outlook::of(&config, &blobs, facts)).await?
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
        let (outlook, mut risks) = self.outlook().await?;
        let cluster = Cluster::of(&self.blobs).await?;
        risks.splice(..0, cluster.warnings());
        risks.extend(self.users.warnings().await?);
        risks.extend(self.audit_log.problem());
        risks.extend(self.certificate.lock().iter().flat_map(|own| own.warnings(SystemTime::now())));
        let (workers, mut log) = (self.supervisor.workers(), self.blobs.catalog.tallies().await?);
        log.retain(|tally| tally.blob_profile().is_some_and(|blob| blob.is_segment));
        risks.extend(workers.iter().filter_map(Worker::warning));
        Ok(Status {
            log_segments: log.iter().map(|tally| tally.blobs).sum(),
            log_bytes: log.iter().map(|tally| tally.blob_bytes).sum(),
            workers,
            version: env!("CARGO_PKG_VERSION").into(),
            fault_injection: self.config.fault_injection,
            sealing: self.health.keys.newest().is_some(),
            outlook,
            warnings: unaccounted.advice().into_iter().chain(unreadable).chain(risks).collect(),
            readiness,
            totals,
            unaccounted,
            cluster,
        })
    }

    /// All metrics as OpenMetrics text. Those from the catalog are left out while it is away.
    pub async fn metrics(&self, buckets: Option<&Buckets>) -> String {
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
        if counted.is_some()
            && let Ok(Ok((outlook, _))) = timeout(CATALOG_PATIENCE, self.outlook()).await
        {
            let last_scrub = outlook.last_scrub.and_then(|time| humantime::parse_rfc3339(&time).ok());
            let gauges = [
                (
                    "device_losses_tolerated",
                    "How many more devices the worst blob can lose",
                    Some(outlook.device_losses_tolerated as u64),
                ),
                (
                    "zone_losses_tolerated",
                    "How many more zones the worst blob can lose",
                    outlook.zone_losses_tolerated.map(|zones| zones as u64),
                ),
                ("free_bytes", "About how many more bytes of messages fit", outlook.free_bytes),
                ("healing_blobs", "Blobs that wait to be healed", Some(outlook.healing_blobs)),
                (
                    "makeshift_blobs",
                    "Blobs that wait to be spread over all nodes",
                    Some(outlook.makeshift_blobs),
                ),
                ("healing_bytes", "Their size on the devices", Some(outlook.healing_bytes)),
                ("healing_bytes_per_second", "How fast this front end heals them", outlook.healing_rate),
                ("healing_seconds_left", "How long the rest will take", outlook.healing_seconds_left),
                (
                    "last_scrub_timestamp_seconds",
                    "When the scrubber last caught up",
                    last_scrub
                        .and_then(|time| Some(time.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs())),
                ),
            ];
            for (name, help, value) in gauges {
                value.into_iter().for_each(|value| now.gauge(name, help, value));
            }
        }
        if counted.is_some()
            && let Ok(Ok(Some(oldest))) = timeout(CATALOG_PATIENCE, self.blobs.catalog.oldest_scrub()).await
        {
            let help = "When the blob that has waited longest for a scrub was written or last scrubbed";
            now.gauge("oldest_scrub_timestamp_seconds", help, oldest);
        }
        now.gauge(
            "audit_log_failing",
            "Whether the audit log cannot be written",
            self.audit_log.problem().is_some(),
        );
        if counted.is_some()
            && let Ok(Ok(cluster)) = timeout(CATALOG_PATIENCE, Cluster::of(&self.blobs)).await
        {
            cluster.measure_nodes(&mut now);
        }
        measure_links(&self.blobs, &mut now);
        if let Some(buckets) = buckets
            && let Ok(Ok(sizes)) = timeout(CATALOG_PATIENCE, buckets.sizes()).await
        {
            now.buckets(&sizes, &self.metrics);
        }
        self.measure_certificate(&mut now);
        now.devices(&self.health.devices);
        now.render(&self.metrics)
    }

    fn measure_certificate(&self, now: &mut Snapshot) {
        let certificate = self.certificate.lock().clone();
        let is_due = certificate.as_ref().is_some_and(|own| own.lapse(SystemTime::now()).is_some());
        now.gauge("tls_certificate_due", "Whether the TLS certificate is not valid, or expires soon", is_due);
        if let Some(end) =
            certificate.and_then(|own| own.validity.end().duration_since(SystemTime::UNIX_EPOCH).ok())
        {
            now.gauge(
                "tls_certificate_expiry_timestamp_seconds",
                "When the TLS certificate expires",
                end.as_secs(),
            );
        }
    }
}
