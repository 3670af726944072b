//! A real store in a temporary directory, on the simulated machine.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use super::database::{Backup, Engine};
use super::machine::Machine;
use crate::blob::{CodeRequest, Key, Metadata};
use crate::catalog::Clock;
use crate::code::Plane;
use crate::config::{Config, DeviceList};
use crate::id::MessageId;
use crate::service::blobs::collect::LEASE_SECONDS;
use crate::service::{
    Body, Inspector, Leniency, OpenMessage, Progress, Result, Service, ServiceError, Upload, rebuild_catalog,
};

/// With `ag8`, any one of them holds enough of a message.
pub const DEVICES: usize = 4;

/// What is left of the log after a checkpoint: that, and the segment after it.
pub const CHECKPOINT_SEGMENTS: usize = 2;

pub struct Store {
    pub machine: Arc<Machine>,
    /// The messages that slow clients are reading. They end with the process.
    pub readers: Vec<Arc<OpenMessage>>,
    config: Config,
    engine: Engine,
    catalogs: usize,
    process: Option<(Arc<Service>, Runtime)>,
    root: TempDir,
}

/// Stands for a digest that the body does or does not match.
struct Digest {
    matches: bool,
}

impl Inspector for Digest {
    fn update(&mut self, _: &[u8]) {}

    fn finish(self: Box<Self>) -> Result<Metadata> {
        self.matches.then(Metadata::new).ok_or_else(|| ServiceError::BadDigest("it differs".into()))
    }
}

fn scratch_directory() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().max_blocking_threads(1).build().unwrap()
}

impl Store {
    pub fn new(seed: u64, has_key: bool, engine: Engine) -> Self {
        let (root, patience) = (scratch_directory(), Duration::from_secs(600));
        let config = Config {
            data_dir: root.path().into(),
            devices: DeviceList::Count(DEVICES),
            scrub_rate: u64::MAX,
            move_rate: u64::MAX,
            device_timeout: patience,
            catalog_timeout: patience,
            ..Config::default()
        };
        let machine = Arc::new(Machine::new(seed));
        let mut store =
            Self { machine, readers: Vec::new(), config, engine, catalogs: 0, process: None, root };
        store.replace_catalog(None);
        if has_key {
            store.set_key();
        }
        store
    }

    /// It counts from the next start.
    pub fn set_key(&mut self) {
        let path = self.root.path().join("key");
        Key::generate(&path).unwrap();
        self.config.key_file = Some(path);
    }

    /// For packs and uploads in parts, which cannot name their code. It counts from the next start.
    pub fn set_parity(&mut self, parity: Option<usize>) {
        self.config.parity = parity;
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn device(&self, number: usize) -> PathBuf {
        self.root.path().join(format!("devices/{number:02}"))
    }

    /// Leaves an empty mount point in the device's place.
    pub fn unmount(&self, number: usize) {
        let path = self.device(number);
        self.machine.state().disk.flush(&path);
        fs::rename(&path, away(&path)).and_then(|()| fs::create_dir(&path)).unwrap();
    }

    /// Fails if anything was written to the mount point.
    pub fn mount(&self, number: usize) {
        let path = self.device(number);
        fs::rename(away(&path), &path).unwrap();
    }

    /// Goes on with a backup or an empty catalog.
    pub fn replace_catalog(&mut self, backup: Option<&Backup>) {
        self.stop();
        self.catalogs += 1;
        let path = self.root.path().join(format!("catalog-{}.db", self.catalogs));
        let database = self.engine.restore(backup, path);
        self.config.catalog = Some(database.address());
        self.machine.state().catalog = Some(database);
    }

    pub fn start(&mut self) -> anyhow::Result<()> {
        self.stop();
        let runtime = runtime();
        let service = runtime.block_on(Service::start(self.config.clone(), self.machine.clone()))?;
        self.process = Some((service, runtime));
        Ok(())
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn stop(&mut self) {
        self.readers.clear();
        if let Some((service, runtime)) = self.process.take() {
            runtime.block_on(service.background.stop());
        }
    }

    pub fn rebuild(&mut self) -> anyhow::Result<()> {
        self.stop();
        runtime()
            .block_on(rebuild_catalog(
                &self.config,
                self.machine.clone(),
                Leniency::default(),
                Progress::default(),
            ))
            .map(drop)
    }

    pub fn call<T>(&self, call: impl AsyncFnOnce(&Service) -> T) -> T {
        let (service, runtime) = self.process.as_ref().expect("the service runs");
        runtime.block_on(call(service))
    }

    pub fn put(&self, id: &MessageId, bytes: &[u8], seal: bool, matches_digest: bool) -> Result<()> {
        let upload = Upload {
            seal: Some(seal),
            inspector: Box::new(Digest { matches: matches_digest }),
            ..upload(id, bytes)
        };
        self.call(async |service| service.uploads.store(upload).await.map(drop))
    }

    pub fn pack(&self, id: &MessageId, bytes: &[u8]) -> Result<()> {
        self.call(async |service| service.uploads.store(packed(id, bytes)).await.map(drop))
    }

    pub fn get(&self, id: &MessageId) -> Result<Vec<u8>> {
        self.call(async |service| {
            // An open file would hide what was done to it for a time that differs from run to run.
            service.index.blobs.devices.tidy();
            download(service, service.index.open_version(id, Default::default()).await?).await
        })
    }

    /// Where the catalog may be shared, what a process leaves is kept for a while, in case it still runs.
    pub fn outwait_leases(&self) {
        if matches!(self.engine, Engine::Postgres(_)) {
            let mut state = self.machine.state();
            state.clock =
                state.clock.max(state.latest_reading) + Duration::from_secs(LEASE_SECONDS as u64 + 1);
            state.disk.date_partial_files(SystemTime::UNIX_EPOCH);
        }
    }

    pub fn compact(&self) -> Result<()> {
        self.outwait_leases();
        self.call(async |service| service.mover.compact().await.map(drop))
    }

    /// One pass of every background task, after the service has run for this long.
    pub fn work_in_background(&self, elapsed: Duration) -> Result<()> {
        self.outwait_leases();
        self.call(async |service| {
            let (catalog, devices) = (&service.index.blobs.catalog, &service.index.blobs.devices);
            devices.probe(true);
            devices.examine();
            if !elapsed.is_zero() {
                service.accounting.survey().await?;
                catalog.advance_clock(Clock::Grace, catalog.clock(Clock::Grace).await?, elapsed).await?;
            }
            service.background.run_once().await
        })
    }
}

pub fn upload(id: &MessageId, bytes: &[u8]) -> Upload {
    Upload {
        code: CodeRequest {
            inner: Some(Plane::Ag8),
            vertices: Some(16),
            symbol_size: Some(4),
            ..CodeRequest::default()
        },
        ..Upload::new(id.clone(), Some(bytes.len() as u64), body(bytes))
    }
}

/// It has the store's usual code.
pub fn packed(id: &MessageId, bytes: &[u8]) -> Upload {
    Upload { pack: true, ..Upload::new(id.clone(), Some(bytes.len() as u64), body(bytes)) }
}

pub fn body(bytes: &[u8]) -> Body {
    Box::pin(stream::iter([Ok(Bytes::copy_from_slice(bytes))]))
}

pub async fn download(service: &Service, message: Arc<OpenMessage>) -> Result<Vec<u8>> {
    let (all, mut bytes) = (0..message.head.size, Vec::new());
    let mut download = service.downloads.start(message, all).await?;
    while let Some(piece) = download.next().await {
        bytes.extend(piece?);
    }
    Ok(bytes)
}

fn away(device: &Path) -> PathBuf {
    device.with_extension("away")
}
