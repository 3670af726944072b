//! Putting the parts of a server together, and making the catalog true before it serves.

use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;

use super::admin::checks::Checks;
use super::admin::device_admin::DeviceAdmin;
use super::admin::fault_layer::FaultLayer;
use super::admin::inject::Injector;
use super::admin::monitor::Monitor;
use super::admin::newcomers;
use super::background::{ABANDONED_FILE_AGE, Background, Crew};
use super::blobs::findings::Findings;
use super::blobs::presence::Presence;
use super::blobs::recover::Recovery;
use super::foundation::{Core, Foundation};
use super::limits::places::Places;
use super::meters::metrics::Metrics;
use super::mover::Mover;
use super::names::gate::Gate;
use super::names::health::Health;
use super::names::index::Index;
use super::read::download::Downloads;
use super::read::local_read::LocalReads;
use super::supervisor::Supervisor;
use super::team::access::Access;
use super::team::audit_log::AuditLog;
use super::team::buckets::Buckets;
use super::team::lifecycle::Lifecycle;
use super::team::users::Users;
use super::ticker::Ticker;
use super::upkeep::audit::Audits;
use super::upkeep::healing::Healer;
use super::upkeep::repair::Repairs;
use super::write::{Admission, Copies, Drafts, Parts, Rewriter, Uploads};
use super::{Progress, Service, ServiceError, blocking};
use crate::catalog::{Clock, FactTable, FaultTable, LogTable, NameTable, PackTable, Release, UploadTable};
use crate::config::{Config, ConfigError};
use crate::host::Host;

/// A larger or slower store starts serving while its first survey goes on.
const SMALL_STORE_BLOBS: u64 = 1000;
const CLEAR_UP_PATIENCE: Duration = Duration::from_secs(5);

impl Service {
    pub async fn start(config: Config, host: Arc<dyn Host>) -> anyhow::Result<Arc<Self>> {
        config.check_store()?;
        let foundation = Foundation::open(&config, host.clone()).await?;
        let path = config.audit_log.clone();
        let audit_log =
            Arc::new(blocking(move || AuditLog::open(path)).await?.map_err(ConfigError::unusable)?);
        if let Err(error) = foundation.join(&config).await {
            foundation.catalog.close().await;
            return Err(error);
        }
        let service = Arc::new(Self::assemble(Arc::new(config), host, &foundation, audit_log));
        if let Err(error) = service.clear_up().await {
            foundation.catalog.close().await;
            return Err(error);
        }
        service.injector.clear_all_if_disabled().await?;
        let usual = service.monitor.usual_code().await.map_err(ConfigError::unusable)?;
        tracing::info!("new messages are stored as {}", usual.protection);
        service.users.carry_over().await?;
        service.users.warnings().await?.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(service)
    }

    fn assemble(
        config: Arc<Config>,
        host: Arc<dyn Host>,
        foundation: &Foundation,
        audit_log: Arc<AuditLog>,
    ) -> Self {
        let Foundation { catalog, devices, keys, .. } = foundation;
        let core = foundation.core(config.clone());
        let Core { blobs, collector, capacity, log, .. } = core.clone();
        let index =
            Arc::new(Index::new(blobs.clone(), config.fault_injection.then(|| FaultTable::of(catalog))));
        let gate = Arc::new(Gate::new(catalog, collector.clone(), log.clone(), host.clone()));
        let metrics = Arc::new(Metrics::new());
        let health = Health { catalog: NameTable::of(catalog), devices: devices.clone(), keys: keys.clone() };
        let findings = Findings {
            blobs: blobs.clone(),
            repair_delay: config.repair_delay,
            heals_injected_faults: config.heal_injected_faults,
        };
        let recovery = Recovery {
            catalog: blobs.catalog.clone(),
            capacity: capacity.clone(),
            metrics: metrics.clone(),
            findings,
        };
        let repairs = Repairs {
            blobs: blobs.clone(),
            recovery: recovery.clone(),
            tasks: Arc::default(),
            progress: Default::default(),
        };
        let audits = Audits { blobs: blobs.clone(), recovery: recovery.clone() };
        let drafts = Drafts {
            config: config.clone(),
            host: host.clone(),
            blobs: blobs.clone(),
            capacity: capacity.clone(),
            collector: collector.clone(),
            gate: gate.clone(),
        };
        let admission = Admission { index: index.clone(), gate: gate.clone() };
        let uploads = Arc::new(Uploads {
            host,
            blobs: blobs.clone(),
            capacity: capacity.clone(),
            gate: gate.clone(),
            drafts: drafts.clone(),
            admission: admission.clone(),
            last_stored: Default::default(),
            packer: Default::default(),
            log: log.clone(),
        });
        let copies = Arc::new(Copies { blobs: blobs.clone(), admission: admission.clone() });
        let parts = Arc::new(Parts {
            table: UploadTable::of(catalog),
            drafts: drafts.clone(),
            admission,
            audits: audits.clone(),
            repairs: repairs.clone(),
            log: log.clone(),
        });
        let users = Arc::new(Users::new(config.clone(), index.clone(), gate.clone()));
        let access = Arc::new(Access::new(users.clone()));
        let buckets = Buckets {
            uploads: uploads.clone(),
            parts: parts.clone(),
            index: index.clone(),
            gate: gate.clone(),
            access: access.clone(),
        };
        let catcher = foundation.unguarded(&core).accounting(uploads.last_stored.clone());
        let accounting = Arc::new(core.accounting(uploads.last_stored.clone()));
        let device_admin = Arc::new(DeviceAdmin {
            can_simulate: config.fault_injection,
            blobs: blobs.clone(),
            capacity: capacity.clone(),
            repairs: repairs.clone(),
            simulation_order: Default::default(),
        });
        let injector = Injector {
            table: FaultTable::of(catalog),
            is_enabled: config.fault_injection,
            index: index.clone(),
            capacity: capacity.clone(),
        };
        let checks = Checks {
            index: index.clone(),
            repairs: repairs.clone(),
            audits: audits.clone(),
            injector: injector.clone(),
        };
        let rewriter = Rewriter { drafts, recovery: recovery.clone(), packs: PackTable::of(catalog) };
        let mover = Arc::new(Mover::new(rewriter, log.clone(), repairs.tasks.clone()));
        let supervisor = Arc::<Supervisor>::default();
        let healer = Healer {
            mender: match config.fault_injection {
                true => {
                    Arc::new(FaultLayer { checks: checks.clone(), heals_faults: config.heal_injected_faults })
                }
                false => Arc::new(audits),
            },
            config: config.clone(),
            blobs: blobs.clone(),
            metrics: metrics.clone(),
            repairs: repairs.clone(),
        };
        Self {
            background: Background(Arc::new(Crew {
                config: config.clone(),
                blobs: blobs.clone(),
                capacity: capacity.clone(),
                collector: collector.clone(),
                accounting: accounting.clone(),
                devices: device_admin.clone(),
                healer,
                mover: mover.clone(),
                gate: gate.clone(),
                log,
                presence: Presence::new(blobs.clone(), &config),
                catcher,
                names: NameTable::of(catalog),
                facts: FactTable::of(catalog),
                supervisor: supervisor.clone(),
                lifecycle: Lifecycle { buckets: buckets.clone(), audit_log: audit_log.clone() },
                lock_clock: Ticker::new(Clock::Locks),
                lifecycle_clock: Ticker::new(Clock::Lifecycle),
            })),
            monitor: Monitor {
                supervisor,
                blobs: blobs.clone(),
                tasks: repairs.tasks.clone(),
                config: config.clone(),
                health: health.clone(),
                metrics: metrics.clone(),
                accounting: accounting.clone(),
                users: users.clone(),
                audit_log: audit_log.clone(),
                certificate: Default::default(),
            },
            local_reads: LocalReads {
                index: index.clone(),
                recovery: recovery.clone(),
                max_queries: config.max_queries,
            },
            injector,
            downloads: Downloads(recovery),
            devices: device_admin,
            places: Places::new(&config),
            config,
            metrics,
            index,
            health,
            uploads,
            parts,
            copies,
            gate,
            mover,
            checks,
            buckets,
            users,
            access,
            audit_log,
            _data_directory: foundation.data_directory.clone(),
            accounting,
        }
    }

    /// Catches the catalog up, removes what a crash left behind, and finds out what the catalog does not know.
    async fn clear_up(&self) -> anyhow::Result<()> {
        let (crew, catalog) = (self.background.0.clone(), &self.background.0.blobs.catalog);
        let age = if catalog.is_shared() { ABANDONED_FILE_AGE } else { Duration::ZERO };
        let devices = crew.blobs.devices.clone();
        blocking(move || {
            devices.discard_partial_writes(age);
            devices.make_private();
        })
        .await?;
        crew.collector.reserve.restore().await?;
        let comparison = crew.accounting.replay_if_behind(false, &Progress::default()).await?;
        if comparison.replayed.segments > 0 {
            newcomers::hold_back(&self.config, catalog, &crew.blobs.devices).await?;
        }
        self.devices.follow_simulations().await?;
        crew.lock_clock.look(catalog).await?;
        crew.lifecycle_clock.look(catalog).await?;
        // The first writes need the gate's last reading.
        self.gate.moment().await?;
        if comparison.is_passed_over || LogTable::of(catalog).log_state().await?.is_none() {
            return self.begin_log().await;
        }
        let (blobs, is_due): (u64, _) = (
            catalog.tallies().await?.iter().map(|tally| tally.blobs).sum(),
            crew.accounting.is_survey_due().await?,
        );
        // The others have kept watch over the catalog meanwhile, and one of them surveys the devices every hour.
        let is_rejoining = crew.blobs.devices.are_on_nodes() && !crew.presence.others().await?.is_empty();
        if is_rejoining && !is_due && blobs > SMALL_STORE_BLOBS {
            return Ok(());
        }
        let first_pass = tokio::spawn(async move {
            let outcome = crew.take_stock().await;
            if let Err(error) = &outcome {
                tracing::warn!(%error, "could not compare the devices with the catalog yet");
                crew.collector.survey_wanted.notify_one();
            }
            outcome.and(crew.log.flush_and_collect().await)
        });
        let outcome = match (is_due, blobs) {
            (true, _) => return Ok(first_pass.await??),
            (false, ..=SMALL_STORE_BLOBS) => {
                tokio::time::timeout(CLEAR_UP_PATIENCE, first_pass).await.ok().transpose()?
            }
            _ => None,
        };
        match outcome {
            // Only a server can make room.
            Some(Err(error)) if !matches!(error, ServiceError::StorageFull(_)) => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// The first checkpoint makes the catalog the truth, so it must not lack any write.
    async fn begin_log(&self) -> anyhow::Result<()> {
        let Crew { accounting, log, collector, .. } = &*self.background.0;
        accounting.survey().await?;
        if accounting.summary().await?.catalog_behind {
            bail!(
                "the catalog {} is older than its devices, which hold writes that it has lost; run `tannery rebuild-catalog`",
                self.config.catalog_address()
            );
        }
        accounting.begin_log().await?;
        if let Err(error) = log.checkpoint_if_due().await {
            tracing::warn!(%error, "could not begin the log yet");
        }
        Ok(collector.collect_all(Release::Logged).await?)
    }
}
