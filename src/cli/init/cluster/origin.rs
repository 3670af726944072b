//! What a cluster starts from: fresh secrets, or the settings of a store that is to grow.

use std::fs;
use std::path::Path;

use anyhow::Context;
use toml::{Table, Value};

use super::disks::on_machine;
use super::folder::{File, HOME};
use crate::blob::Key;
use crate::catalog::CatalogAddress;
use crate::cli::init::files::{KEY, secret};
use crate::cli::init::paths::spelt_out;
use crate::cli::init::{InitArgs, QUIET_LOG, refusal};
use crate::config::{Config, DeviceAddress};
use crate::device::DiskAddress;

#[derive(Default)]
pub struct Origin {
    /// All but `node` and `devices`.
    pub settings: Table,
    pub disks: Vec<DiskAddress>,
    pub key: Option<File>,
    /// The parity of a store that is a cluster already.
    pub parity: Option<usize>,
    /// Whether its SQLite catalog is left behind, so that the new one must be made from the log.
    pub needs_rebuild: bool,
}

impl Origin {
    pub fn fresh() -> anyhow::Result<Self> {
        let mut origin = Self::default();
        origin.set("admin_token", secret::<24>());
        origin.set("s3_access_key", secret::<10>().to_uppercase());
        origin.set("s3_secret_key", secret::<20>());
        origin.set("s3_listen", "0.0.0.0:9000");
        origin.set("fault_injection", false);
        origin.set("log", QUIET_LOG);
        origin.key = Some((KEY, Key::fresh()?.1));
        Ok(origin.on_any_machine())
    }

    pub fn of_store(path: &Path, args: &InitArgs) -> anyhow::Result<Self> {
        let (config, mut settings) = (Config::load(Some(path), |_| None)?, Config::as_written(path)?);
        let is_cluster = !config.disks().is_empty();
        let disk = |address| match (address, &args.host) {
            (DeviceAddress::Disk(disk), _) => Ok(disk),
            (DeviceAddress::Directory(path), Some(host)) if path.is_dir() => {
                on_machine(host, args.port, &spelt_out(&path).map_err(refusal)?)
                    .ok_or_else(|| refusal(format!("--host {host:?} is not a machine's name")))
            }
            (DeviceAddress::Directory(path), Some(_)) => Err(refusal(format!(
                "{} is missing; run this where the store is, with all its disks",
                path.display()
            ))),
            (DeviceAddress::Directory(_), None) => {
                Err(refusal("give this machine's name in the cluster with --host".into()))
            }
            (DeviceAddress::S3(_), _) => {
                Err(refusal("this store has S3 devices; change its settings by hand".into()))
            }
        };
        let disks = config.device_addresses().into_iter().map(disk).collect::<anyhow::Result<_>>()?;
        if is_cluster && !config.zones.is_empty() && args.zones.is_empty() {
            return Err(refusal(
                "this store has zones; give --zones for all its disks, the new ones last".into(),
            ));
        }
        let needs_rebuild = matches!(config.catalog_address(), CatalogAddress::Sqlite(_));
        settings.retain(|key, _| {
            !["node", "devices", "zones"].contains(&key) && (key != "catalog" || !needs_rebuild)
        });
        let read =
            |path: &Path| fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()));
        let key = config.key_file.as_deref().map(read).transpose()?.map(|text| (KEY, text));
        let mut origin =
            Self { settings, disks, key, parity: config.parity.filter(|_| is_cluster), needs_rebuild };
        if config.admin_token.is_none() {
            origin.set("admin_token", read(&config.admin_token_path())?.trim());
        }
        if is_cluster {
            origin.keep_key_at_home();
            return Ok(origin);
        }
        config.s3_listen.inspect(|address| origin.set("s3_listen", format!("0.0.0.0:{}", address.port())));
        origin.set("listen", format!("0.0.0.0:{}", config.listen.port()));
        Ok(origin.on_any_machine())
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.settings.insert(key.into(), value.into());
    }

    fn on_any_machine(mut self) -> Self {
        self.settings.entry("listen").or_insert("0.0.0.0:8080".into());
        self.settings.entry("api_token").or_insert(secret::<24>().into());
        self.set("cluster_secret", secret::<24>());
        self.set("data_dir", HOME);
        self.keep_key_at_home();
        self
    }

    fn keep_key_at_home(&mut self) {
        if self.key.is_some() {
            self.set("key_file", format!("{HOME}/{KEY}"));
        }
    }
}
