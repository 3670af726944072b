//! Opening a store, or creating it, and refusing when that could do harm.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};

use super::account::Accounting;
use super::admin::checks::Checks;
use super::admin::device_admin::DeviceAdmin;
use super::admin::inject::Injector;
use super::admin::monitor::Monitor;
use super::admin::newcomers;
use super::background::{ABANDONED_FILE_AGE, Background, Crew};
use super::blobs::Blobs;
use super::blobs::collect::Collector;
use super::blobs::findings::Findings;
use super::blobs::recover::Recovery;
use super::limits::capacity::Capacity;
use super::limits::data_directory::DataDirectory;
use super::limits::places::Places;
use super::limits::reserve::Reserve;
use super::meters::metrics::Metrics;
use super::mover::Mover;
use super::names::gate::Gate;
use super::names::health::Health;
use super::names::index::Index;
use super::read::download::Downloads;
use super::read::local_read::LocalReads;
use super::team::audit_log::AuditLog;
use super::team::buckets::Buckets;
use super::team::lifecycle::Lifecycle;
use super::team::users::Users;
use super::ticker::Ticker;
use super::upkeep::audit::Audits;
use super::upkeep::healing::Healer;
use super::upkeep::repair::Repairs;
use super::write::Uploads;
use super::{Service, blocking};
use crate::blob::Keys;
use crate::catalog::{Catalog, Clock};
use crate::config::{Config, ConfigError, DeviceAddress};
use crate::device::{Device, Devices, Directory, S3Endpoints, S3Settings, Sighting};
use crate::host::Host;

/// The settings that hold the store's identity, and say that its devices were all marked.
pub(super) const STORE_KEY: &str = "store";
pub(super) const MARKED_KEY: &str = "devices_marked";

/// A larger or slower store starts serving while its first survey goes on.
const SMALL_STORE_BLOBS: u64 = 1000;
const CLEAR_UP_PATIENCE: Duration = Duration::from_secs(5);

/// The catalog and the devices, before it is known that they belong together.
pub(super) struct Foundation {
    pub catalog: Catalog,
    pub devices: Devices,
    keys: Arc<Keys>,
    data_directory: DataDirectory,
    is_sequential: bool,
}

impl Foundation {
    pub async fn open(config: &Config, host: Arc<dyn Host>) -> anyhow::Result<Self> {
        let (owned, device_host, runtime) = (config.clone(), host.clone(), tokio::runtime::Handle::current());
        let (keys, data_directory, devices) = blocking(move || {
            let load = |path: &std::path::PathBuf| {
                Keys::load(path).with_context(|| format!("cannot use the key file {}", path.display()))
            };
            let keys = owned
                .key_file
                .as_ref()
                .map(load)
                .transpose()
                .map_err(ConfigError::unusable)?
                .unwrap_or_default();
            let data_directory = DataDirectory::lock(&owned)?;
            let devices = Devices::new(
                backends(&owned, &device_host, runtime).map_err(ConfigError::unusable)?,
                owned.device_timeout,
                device_host.is_sequential(),
            )?;
            devices.lie_in(owned.zones.clone());
            devices.probe(true);
            anyhow::Ok((Arc::new(keys), data_directory, devices))
        })
        .await??;
        let (address, is_sequential) = (config.catalog_address(), host.is_sequential());
        let catalog = Catalog::open(&address, config.catalog_timeout, host).await;
        let catalog = catalog.map_err(|error| {
            let failure = anyhow!("cannot open the catalog {address}: {error}");
            if error.is_about_settings() { ConfigError::unusable(failure).into() } else { failure }
        })?;
        Ok(Self { catalog, devices, keys, data_directory, is_sequential })
    }

    /// The stores that the markers name, one for each marked location.
    pub fn marked_stores(&self) -> Vec<String> {
        self.devices
            .sightings()
            .iter()
            .filter_map(|(_, sighting)| Some(sighting.marker()?.store.clone()))
            .collect()
    }

    /// A location of which it is not known whether it holds a store.
    pub fn doubtful_location(&self) -> Option<String> {
        self.devices.sightings().into_iter().find_map(|(location, sighting)| match sighting {
            Sighting::Unreachable(cause) => Some(format!("{location} cannot be reached: {cause}")),
            Sighting::Garbled => Some(format!("{location} has a damaged device marker")),
            Sighting::Marked(_) | Sighting::Unmarked => None,
        })
    }

    pub fn blobs_and_collector(&self) -> (Blobs, Arc<Collector>) {
        let Self { catalog, devices, keys, data_directory, is_sequential } = self;
        let blobs = Blobs {
            catalog: catalog.clone(),
            devices: devices.clone(),
            keys: keys.clone(),
            holds: Arc::default(),
            clients: Arc::default(),
            is_sequential: *is_sequential,
        };
        let reserve = Reserve::new(catalog.clone(), data_directory.reserve.clone());
        (blobs.clone(), Arc::new(Collector::new(blobs, reserve)))
    }

    /// Makes sure that the devices are the catalog's, and marks them if the store is new.
    async fn join(&self, config: &Config) -> anyhow::Result<()> {
        let (settings, stores) = (self.catalog.settings().await?, self.marked_stores());
        let is_own = |store: &String| settings.get(STORE_KEY) == Some(store);
        let is_new = !settings.contains_key(MARKED_KEY);
        if !stores.iter().all(is_own) && (is_new || !stores.iter().any(is_own)) {
            bail!(
                "the devices hold a store that the catalog {} does not know; check the catalog setting, or if it is lost run `tannery rebuild-catalog`",
                config.catalog_address()
            );
        }
        if is_new {
            if let Some(doubt) = self.doubtful_location() {
                bail!(
                    "the catalog is new, and a new store is made only on devices that are known to be empty; {doubt}"
                );
            }
            let devices = self.devices.clone();
            if let Some(location) = blocking(move || devices.unmarked_shards()).await?? {
                bail!(
                    "the catalog is new, but {location} holds shards without a device marker; restore the marker, or empty it"
                );
            }
            self.catalog.set_if(STORE_KEY, "", &format!("{:032x}", rand::random::<u128>())).await?;
        }
        let store = self.catalog.settings().await?.remove(STORE_KEY);
        self.devices.belong_to(
            &store
                .context("a rebuild of the catalog was interrupted; run `tannery rebuild-catalog` again")?,
        );
        if is_new {
            let devices = self.devices.clone();
            blocking(move || devices.mark_all()).await?.map_err(|error| match error.kind() {
                std::io::ErrorKind::InvalidInput => anyhow!(ConfigError::unusable(error)),
                _ => error.into(),
            })?;
            self.catalog.set(MARKED_KEY, "true").await?;
        }
        self.blobs_and_collector().0.follow_duties().await?;
        newcomers::hold_back(config, &self.catalog, &self.devices).await?;
        self.devices.start_reporting();
        Ok(())
    }
}

/// Makes the catalog and marks the devices, as a first start would. From then on, an empty mount point is no device.
pub async fn create_store(config: &Config, host: Arc<dyn Host>) -> anyhow::Result<()> {
    let foundation = Foundation::open(config, host).await?;
    let joined = foundation.join(config).await;
    foundation.catalog.close().await;
    joined
}

fn backends(
    config: &Config,
    host: &Arc<dyn Host>,
    runtime: tokio::runtime::Handle,
) -> anyhow::Result<Vec<Arc<dyn Device>>> {
    let addresses = config.device_addresses();
    let settings = S3Settings {
        timeout: config.s3_timeout,
        concurrency: config.s3_concurrency,
        merge_gap: config.s3_merge_gap,
    };
    let mut endpoints = S3Endpoints::new(settings, runtime);
    let open = |address| match address {
        DeviceAddress::Directory(path) => Ok(Arc::new(Directory::new(path, host.clone())) as Arc<dyn Device>),
        DeviceAddress::S3(address) => Ok(endpoints.device(&address)?),
    };
    addresses.into_iter().map(open).collect()
}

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
        service.devices.follow_simulations().await?;
        service.injector.clear_all_if_disabled().await?;
        let usual = service.monitor.usual_code().await.map_err(ConfigError::unusable)?;
        tracing::info!("new messages are stored as {}", usual.protection);
        service.clear_up().await?;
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
        let (blobs, collector) = foundation.blobs_and_collector();
        let index = Arc::new(Index::new(blobs.clone()));
        let gate = Arc::new(Gate::new(catalog.clone(), collector.clone(), host.clone()));
        let (metrics, capacity) = (Arc::new(Metrics::new()), Arc::new(Capacity::new(&config)));
        let health = Health { catalog: catalog.clone(), devices: devices.clone(), keys: keys.clone() };
        let findings = Findings {
            blobs: blobs.clone(),
            repair_delay: config.repair_delay,
            heals_injected_faults: config.heal_injected_faults,
        };
        let recovery = Recovery {
            catalog: catalog.clone(),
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
        let uploads = Arc::new(Uploads {
            config: config.clone(),
            host,
            blobs: blobs.clone(),
            index: index.clone(),
            capacity: capacity.clone(),
            collector: collector.clone(),
            gate: gate.clone(),
            audits: audits.clone(),
            repairs: repairs.clone(),
            last_stored: Default::default(),
            packer: Default::default(),
            journal_turn: Default::default(),
        });
        let users = Arc::new(Users::new(uploads.clone()));
        let buckets = Buckets { uploads: uploads.clone(), users: users.clone() };
        let accounting = Arc::new(Accounting::new(
            blobs.clone(),
            collector.clone(),
            config.grace_period,
            uploads.last_stored.clone(),
        ));
        let device_admin = Arc::new(DeviceAdmin {
            can_simulate: config.fault_injection,
            blobs: blobs.clone(),
            capacity: capacity.clone(),
            repairs: repairs.clone(),
            simulation_order: Default::default(),
        });
        let checks = Checks { index: index.clone(), repairs: repairs.clone(), audits: audits.clone() };
        let mover = Arc::new(Mover::new(uploads.clone(), metrics.clone()));
        let healer = Healer {
            injected: config.heal_injected_faults.then(|| Arc::new(checks.clone()) as _),
            config: config.clone(),
            blobs: blobs.clone(),
            metrics: metrics.clone(),
            repairs: repairs.clone(),
            audits: audits.clone(),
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
                uploads: uploads.clone(),
                lifecycle: Lifecycle { buckets: buckets.clone(), audit_log: audit_log.clone() },
                lock_clock: Ticker::new(Clock::Locks),
                lifecycle_clock: Ticker::new(Clock::Lifecycle),
                survey_wanted: Default::default(),
            })),
            monitor: Monitor {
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
            injector: Injector { is_enabled: config.fault_injection, index: index.clone(), capacity },
            downloads: Downloads(recovery),
            devices: device_admin,
            places: Places::new(&config),
            config,
            metrics,
            index,
            health,
            uploads,
            gate,
            mover,
            checks,
            buckets,
            users,
            audit_log,
            _data_directory: foundation.data_directory.clone(),
            accounting,
        }
    }

    /// Removes what a crash left behind, and finds out what the catalog does not know.
    async fn clear_up(&self) -> anyhow::Result<()> {
        let crew = self.background.0.clone();
        let age = if crew.blobs.catalog.is_shared() { ABANDONED_FILE_AGE } else { Duration::ZERO };
        let devices = crew.blobs.devices.clone();
        blocking(move || {
            devices.discard_partial_writes(age);
            devices.make_private();
        })
        .await?;
        crew.collector.reserve.restore().await?;
        crew.lock_clock.look(&crew.blobs.catalog).await?;
        crew.lifecycle_clock.look(&crew.blobs.catalog).await?;
        // The first writes need the gate's last reading.
        self.gate.moment().await?;
        let blobs: u64 = crew.blobs.catalog.tallies().await?.iter().map(|tally| tally.blobs).sum();
        let first_pass = tokio::spawn(async move {
            if let Err(error) = crew.collector.collect_all().await.and(crew.take_stock().await) {
                tracing::warn!(%error, "could not compare the devices with the catalog yet");
                crew.survey_wanted.notify_one();
            }
        });
        if blobs <= SMALL_STORE_BLOBS {
            _ = tokio::time::timeout(CLEAR_UP_PATIENCE, first_pass).await;
        }
        Ok(())
    }
}
