//! What no one setting shows to be wrong.

use std::fmt::Display;

use super::{Config, ConfigError, DeviceAddress};
use crate::catalog::CatalogAddress;

impl ConfigError {
    /// For a setting that fails only when it is used. The cause must name it.
    pub fn unusable(cause: impl Display) -> Self {
        Self { origin: String::new(), cause: format!("{cause:#}") }
    }
}

impl Config {
    pub fn check_store(&self) -> Result<(), ConfigError> {
        let (zones, devices) = (self.zones.len(), self.device_addresses().len());
        Err(ConfigError::unusable(match (self.parity, self.write_margin) {
            _ if zones > 0 && zones != devices => {
                format!(
                    "zones has {zones} names for {devices} devices; give one for each device, in the same order"
                )
            }
            (Some(parity), Some(margin)) if margin > parity => {
                format!("write_margin is {margin}, but cannot be more than the parity of {parity}")
            }
            _ => return self.check_cluster().map_err(ConfigError::unusable),
        }))
    }

    fn check_cluster(&self) -> Result<(), String> {
        let disks = self.disks();
        let is_directory = |address: &DeviceAddress| matches!(address, DeviceAddress::Directory(_));
        if let Some(node) = self.node.as_ref().filter(|&node| disks.iter().all(|disk| disk.node != *node)) {
            return Err(format!(
                "node is {node}, but no device begins with tannery://{node}/; correct one of them, or leave node out on a machine without disks"
            ));
        }
        if disks.is_empty() {
            Ok(())
        } else if self.cluster_secret.is_none() {
            Err("tannery:// devices need the same cluster_secret on every node; make it with `openssl rand -hex 24`".into())
        } else if matches!(self.catalog_address(), CatalogAddress::Sqlite(_)) {
            Err("the nodes of a cluster share one catalog, so set catalog to a postgres:// URL".into())
        } else if let Some(number) = self.device_addresses().iter().position(is_directory) {
            Err(format!(
                "device {number} is a directory, which the other nodes cannot reach; write it as tannery://HOST:PORT/PATH"
            ))
        } else {
            Ok(())
        }
    }

    pub fn check_ports(&self) -> Result<(), ConfigError> {
        let listen = self.listen;
        if !listen.ip().to_canonical().is_loopback()
            && self.api_token.is_none()
            && !self.allow_unauthenticated
        {
            return Err(ConfigError::unusable(format!(
                "anyone who can reach {listen} could read and delete messages; set TANNERY_API_TOKEN, or opt in with --allow-unauthenticated"
            )));
        }
        let overlaps = self.s3_listen.is_some_and(|s3| {
            let is_on_one_address = s3.ip() == listen.ip()
                || s3.is_ipv4() == listen.is_ipv4()
                    && (s3.ip().is_unspecified() || listen.ip().is_unspecified());
            is_on_one_address && s3.port() == listen.port() && s3.port() != 0
        });
        if overlaps {
            Err(ConfigError::unusable("listen and s3_listen need different ports"))
        } else {
            Ok(())
        }
    }
}
