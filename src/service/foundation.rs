//! Opening a store's catalog and devices, or creating them, and refusing when that could do harm.

use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use parking_lot::Mutex;

use super::account::Accounting;
use super::admin::newcomers;
use super::blobs::Blobs;
use super::blobs::collect::Collector;
use super::blocking;
use super::limits::capacity::Capacity;
use super::limits::data_directory::DataDirectory;
use super::limits::reserve::Reserve;
use super::log::Log;
use crate::blob::Keys;
use crate::catalog::{BlobTable, Catalog};
use crate::config::{Config, ConfigError, DeviceAddress};
use crate::device::{BlobName, Device, Devices, Directory, Peers, S3Endpoints, S3Settings, Sighting, Site};
use crate::host::Host;

/// The settings that hold the store's identity, and say that its devices were all marked.
pub(super) const STORE_KEY: &str = "store";
pub(super) const MARKED_KEY: &str = "devices_marked";

/// The catalog and the devices, before it is known that they belong together.
pub(super) struct Foundation {
    pub catalog: Catalog,
    pub devices: Devices,
    pub keys: Arc<Keys>,
    pub data_directory: DataDirectory,
    host: Arc<dyn Host>,
}

/// The parts that both a server and a rebuild need.
#[derive(Clone)]
pub(super) struct Core {
    config: Arc<Config>,
    pub blobs: Blobs,
    pub collector: Arc<Collector>,
    pub capacity: Arc<Capacity>,
    pub log: Arc<Log>,
}

impl Core {
    pub fn accounting(self, last_stored: Arc<Mutex<Option<BlobName>>>) -> Accounting {
        Accounting::new(self.blobs, self.collector, self.log, self.config, last_stored)
    }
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
            devices.lie_at(sites(&owned));
            devices.probe(true);
            anyhow::Ok((Arc::new(keys), data_directory, devices))
        })
        .await??;
        let address = config.catalog_address();
        let catalog = Catalog::open(&address, config.catalog_timeout, host.clone()).await;
        let catalog = catalog.map_err(|error| {
            let failure = anyhow!("cannot open the catalog {address}: {error}");
            if error.is_about_settings() { ConfigError::unusable(failure).into() } else { failure }
        })?;
        Ok(Self { catalog, devices, keys, data_directory, host })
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

    pub fn core(&self, config: Arc<Config>) -> Core {
        let (blobs, capacity) = (self.blobs(), Arc::new(Capacity::new(&config)));
        let collector = self.collector(&blobs);
        let log = Log::new(config.clone(), blobs.clone(), capacity.clone(), collector.clone());
        Core { config, blobs, collector, capacity, log: Arc::new(log) }
    }

    /// The same for the worker that catches the catalog up while all others wait. It must not write to the log.
    pub fn unguarded(&self, core: &Core) -> Core {
        let blobs = Blobs { catalog: BlobTable::of(&self.catalog.unguarded()), ..core.blobs.clone() };
        Core { collector: self.collector(&blobs), blobs, ..core.clone() }
    }

    fn blobs(&self) -> Blobs {
        Blobs {
            catalog: BlobTable::of(&self.catalog),
            devices: self.devices.clone(),
            keys: self.keys.clone(),
            holds: Arc::default(),
            clients: Arc::default(),
            host: self.host.clone(),
        }
    }

    fn collector(&self, blobs: &Blobs) -> Arc<Collector> {
        let reserve = Reserve::new(Catalog::clone(&blobs.catalog), self.data_directory.reserve.clone());
        Arc::new(Collector::new(blobs.clone(), reserve))
    }

    /// Makes sure that the devices are the catalog's, and marks them if the store is new.
    pub async fn join(&self, config: &Config) -> anyhow::Result<()> {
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
        self.blobs().follow_duties().await?;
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
    let mut peers = config.cluster_secret.clone().map(|secret| Peers::new(&secret.reveal())).transpose()?;
    let directory = |path| Ok(Arc::new(Directory::new(path, host.clone())) as Arc<dyn Device>);
    let open = |address| match address {
        DeviceAddress::Directory(path) => directory(path),
        DeviceAddress::Disk(disk) if config.node.as_ref() == Some(&disk.node) => directory(disk.path),
        DeviceAddress::Disk(disk) => {
            Ok(peers.as_mut().context("tannery:// devices need cluster_secret")?.device(&disk)?)
        }
        DeviceAddress::S3(address) => Ok(endpoints.device(&address)?),
    };
    addresses.into_iter().map(open).collect()
}

fn sites(config: &Config) -> Vec<Site> {
    let site = |(place, address)| {
        let disk = if let DeviceAddress::Disk(disk) = address { Some(disk) } else { None };
        let node = disk.as_ref().map(|disk| &disk.node);
        Site {
            zone: config.zones.get::<usize>(place).cloned().or(node.map(ToString::to_string)),
            is_foreign: node.is_some_and(|node| config.node.as_ref() != Some(node)),
            disk,
        }
    };
    config.device_addresses().into_iter().enumerate().map(site).collect()
}
