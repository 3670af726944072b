//! Opening a store, or creating it, and refusing when that could do harm.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};

use super::capacity::Capacity;
use super::messages::MessageCache;
use super::{Metrics, Service, blocking};
use crate::blob::MAX_SHARDS;
use crate::catalog::{Catalog, CatalogAddress};
use crate::config::{Config, DeviceAddress};
use crate::device::{Device, Directory, S3Endpoints, S3Settings, create_directory};
use crate::device::{Devices, Marker};

/// The settings that hold the store's identity, and say that its devices were all marked.
pub(super) const STORE_KEY: &str = "store";
pub(super) const MARKED_KEY: &str = "devices_marked";

const RESERVE_BYTES: usize = 1 << 20;

/// Another front end may be writing to a shared directory, so its partial files get this long.
const SHARED_PARTIAL_AGE: Duration = Duration::from_secs(24 * 3600);

/// The data directory, locked for this process.
#[derive(Debug, Clone)]
pub(super) struct DataDirectory {
    /// A file beside the SQLite catalog that is given up on a full disk, so that deletions can
    /// still be recorded.
    reserve: Option<PathBuf>,
    _locks: Arc<Vec<File>>,
}

impl DataDirectory {
    fn lock(config: &Config) -> anyhow::Result<Self> {
        let path = &config.data_dir;
        create_directory(path)
            .with_context(|| format!("cannot create the data directory {}", path.display()))?;
        let mut locks = vec![lock(&path.join("lock"), path)?];
        let mut reserve = None;
        if let CatalogAddress::Sqlite(catalog) = config.catalog_address() {
            if config.catalog.is_some() {
                locks.push(lock(&catalog.with_added_extension("lock"), &catalog)?);
            }
            reserve = Some(catalog.with_extension("reserve"));
        }
        Ok(Self { reserve, _locks: Arc::new(locks) })
    }

    pub fn release_reserve(&self) {
        if self.reserve.as_ref().is_some_and(|path| fs::remove_file(path).is_ok()) {
            tracing::warn!("the catalog's disk is full; gave up its reserve");
        }
    }

    pub fn restore_reserve(&self) {
        let Some(path) = self.reserve.as_ref().filter(|path| !path.exists()) else { return };
        // Random, so that a compressing file system really sets the space aside.
        let filler: Vec<u8> = rand::random_iter().take(RESERVE_BYTES).collect();
        if File::create(path).and_then(|mut file| file.write_all(&filler)).is_err() {
            _ = fs::remove_file(path);
        }
    }
}

fn lock(path: &Path, what: &Path) -> anyhow::Result<File> {
    let file = File::options()
        .append(true)
        .create(true)
        .open(path)
        .with_context(|| format!("cannot open {}", path.display()))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!(
            "another tannery process is using {}; stop it, or choose another --data-dir",
            what.display()
        ),
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("cannot lock {}", path.display()))
        }
    }
}

/// The catalog and the device locations, before it is known that they belong together.
pub(super) struct Parts {
    pub data_directory: DataDirectory,
    pub catalog: Catalog,
    pub locations: Vec<Arc<dyn Device>>,
    /// The stores that the markers name, one for each marked location.
    pub marked_stores: Vec<String>,
}

impl Parts {
    pub async fn open(config: &Config) -> anyhow::Result<Self> {
        let (owned, runtime) = (config.clone(), tokio::runtime::Handle::current());
        let (data_directory, locations, marked_stores) = blocking(move || {
            let (data_directory, locations) = (DataDirectory::lock(&owned)?, locations(&owned, runtime)?);
            let markers = Marker::read_all(&locations).into_iter().filter_map(|marker| marker.ok()?);
            anyhow::Ok((data_directory, locations, markers.map(|marker| marker.store).collect()))
        })
        .await??;
        let address = config.catalog_address();
        let catalog = Catalog::open(&address).await.map_err(|error| {
            let remedy = match address {
                CatalogAddress::Sqlite(_) => {
                    "; if it is damaged, move it away and run `tannery rebuild-catalog`"
                }
                CatalogAddress::Postgres(_) => "",
            };
            anyhow::anyhow!("cannot open the catalog {address}: {error}{remedy}")
        })?;
        Ok(Self { data_directory, catalog, locations, marked_stores })
    }
}

fn locations(config: &Config, runtime: tokio::runtime::Handle) -> anyhow::Result<Vec<Arc<dyn Device>>> {
    let addresses = config.device_addresses();
    // Stored bytes are at most 15 times the message's, with one-byte symbols.
    let largest_shard = 15 * config.max_message_size / addresses.len().min(MAX_SHARDS) as u64;
    let settings = S3Settings {
        timeout: config.s3_timeout,
        concurrency: config.s3_concurrency,
        merge_gap: config.s3_merge_gap,
        largest_shard,
    };
    let mut endpoints = S3Endpoints::new(settings, runtime);
    let open = |address| match address {
        DeviceAddress::Directory(path) => Ok(Arc::new(Directory::new(path)) as Arc<dyn Device>),
        DeviceAddress::S3(address) => Ok(endpoints.device(&address)?),
    };
    addresses.into_iter().map(open).collect()
}

impl Service {
    pub async fn start(config: Config) -> anyhow::Result<Arc<Self>> {
        let Parts { data_directory, catalog, locations, marked_stores } = Parts::open(&config).await?;
        let settings = catalog.settings().await?;
        if !marked_stores.is_empty()
            && !settings.get(STORE_KEY).is_some_and(|store| marked_stores.contains(store))
        {
            bail!(
                "the devices hold a store that the catalog {} does not know; check the catalog setting, or if it is lost run `tannery rebuild-catalog`",
                config.catalog_address()
            );
        }
        let devices = Devices::new(
            catalog.set_once(STORE_KEY, &format!("{:032x}", rand::random::<u128>())).await?,
            locations,
        );
        if !settings.contains_key(MARKED_KEY) {
            let new = devices.clone();
            blocking(move || new.mark_all()).await??;
            catalog.set(MARKED_KEY, "true").await?;
        }
        let service = Arc::new(Self {
            metrics: Metrics::new(),
            capacity: Capacity::new(&config),
            cache: MessageCache::new(),
            holds: Arc::default(),
            repair_queue: Default::default(),
            simulation_order: Default::default(),
            config,
            catalog,
            devices,
            data_directory,
        });
        service.refresh_devices(true).await?;
        service.clear_up_after_crash().await?;
        Ok(service)
    }

    async fn clear_up_after_crash(self: &Arc<Self>) -> anyhow::Result<()> {
        let age = if self.catalog.is_shared() { SHARED_PARTIAL_AGE } else { Duration::ZERO };
        let service = self.clone();
        blocking(move || {
            for device in service.devices.health().into_iter().filter_map(|health| health.found.ok()) {
                if let Err(error) = device.discard_partial_writes(age) {
                    tracing::warn!(location = device.location(), %error, "could not remove partial files");
                }
            }
            service.data_directory.restore_reserve();
        })
        .await?;
        // With every device online this leaves no row, so it stays quick however often it runs.
        if !self.catalog.is_shared() && self.devices.health().iter().all(|health| health.is_online()) {
            self.collect_all()
                .await
                .unwrap_or_else(|error| tracing::warn!(%error, "could not collect shards yet"));
        }
        Ok(())
    }

    /// Flushes and closes the catalog.
    pub async fn stop(&self) {
        self.catalog.close().await;
    }
}
