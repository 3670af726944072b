//! The server's settings. Flags beat `TANNERY_*` variables, which beat the TOML file.

mod checks;
mod file;
mod lookalikes;
#[cfg(test)]
mod tests;
mod typed;
mod unknown;
mod values;

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use subtle::ConstantTimeEq;
pub use typed::parse_whole_number;
pub use unknown::unknown_variables;

use crate::catalog::CatalogAddress;
use crate::code::Plane;
use crate::code::{InstructionSet, LocalRead};
use crate::device::{DiskAddress, NodeAddress, S3Address};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const TIB: u64 = 1 << 40;

/// `config/tannery.toml` describes each setting.
#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    pub listen: SocketAddr,
    pub data_dir: PathBuf,
    pub devices: DeviceList,
    pub zones: Vec<String>,
    pub node: Option<NodeAddress>,
    pub cluster_secret: Option<Token>,
    pub catalog: Option<CatalogAddress>,
    pub parity: Option<usize>,
    pub write_margin: Option<usize>,
    pub grace_period: Duration,
    pub key_file: Option<PathBuf>,

    pub admin_token: Option<Token>,
    pub api_token: Option<Token>,
    pub allow_unauthenticated: bool,
    pub allowed_hosts: Vec<String>,
    pub fault_injection: bool,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,

    pub max_message_size: u64,
    pub max_json_size: u64,
    pub max_queries: usize,
    pub max_connections: usize,
    pub max_requests: usize,
    pub workers: usize,
    pub instruction_set: Option<InstructionSet>,
    pub buffer_memory: u64,
    pub idle_timeout: Duration,
    pub queue_timeout: Duration,
    pub shutdown_timeout: Duration,
    pub device_timeout: Duration,
    pub catalog_timeout: Duration,

    pub scrub: bool,
    pub scrub_interval: Duration,
    pub scrub_rate: u64,
    pub move_rate: u64,
    pub audit_interval: Duration,
    pub repair_on_read: bool,
    pub repair_delay: Duration,
    pub heal_injected_faults: bool,

    pub s3_listen: Option<SocketAddr>,
    pub s3_access_key: Option<Token>,
    pub s3_secret_key: Option<Token>,
    pub s3_previous_secret_key: Option<Token>,
    pub s3_domain: Option<String>,
    pub s3_upload_expiry: Duration,

    pub oidc_issuer: Option<String>,
    pub oidc_client_id: Option<String>,
    pub oidc_client_secret: Option<Token>,
    pub oidc_claim: String,
    pub oidc_scopes: String,
    pub trusted_proxies: Vec<ipnet::IpNet>,

    pub s3_timeout: Duration,
    pub s3_concurrency: usize,
    pub s3_merge_gap: u64,

    pub log: String,
    pub log_format: LogFormat,
    pub audit_log: Option<PathBuf>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum DeviceList {
    /// This many directories under the data directory.
    Count(usize),
    Listed(Vec<DeviceAddress>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum DeviceAddress {
    Directory(PathBuf),
    S3(S3Address),
    Disk(DiskAddress),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// A secret that does not show in logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(String);

impl Token {
    pub fn new(secret: &str) -> Self {
        Self(secret.to_owned())
    }

    /// Compares hashes, in constant time, so that not even the length leaks.
    pub fn matches(&self, offered: &str) -> bool {
        let [own, offered] = [&self.0, offered].map(|secret| blake3::hash(secret.as_bytes()));
        own.as_bytes().ct_eq(offered.as_bytes()).into()
    }

    pub fn reveal(self) -> String {
        self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Token")
    }
}

/// A setting that cannot be used, and where it came from.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{origin}{}{cause}", if origin.is_empty() { "" } else { ": " })]
pub struct ConfigError {
    /// Empty if the cause names the setting.
    origin: String,
    cause: String,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            data_dir: "data".into(),
            devices: DeviceList::Count(16),
            zones: Vec::new(),
            node: None,
            cluster_secret: None,
            catalog: None,
            parity: None,
            write_margin: None,
            grace_period: Duration::from_secs(7 * 24 * 3600),
            key_file: None,
            admin_token: None,
            api_token: None,
            allow_unauthenticated: false,
            allowed_hosts: Vec::new(),
            fault_injection: true,
            tls_certificate: None,
            tls_key: None,
            max_message_size: 5 * TIB,
            max_json_size: MIB,
            max_queries: 8 * LocalRead::DEFAULT_MAX_QUERIES,
            max_connections: 2048,
            max_requests: 256,
            workers: std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 256)),
            instruction_set: None,
            buffer_memory: 512 * MIB,
            idle_timeout: Duration::from_secs(30),
            queue_timeout: Duration::from_secs(30),
            shutdown_timeout: Duration::from_secs(30),
            device_timeout: Duration::from_secs(30),
            catalog_timeout: Duration::from_secs(15),
            scrub: true,
            scrub_interval: Duration::from_secs(7 * 24 * 3600),
            scrub_rate: 32 * MIB,
            move_rate: 256 * MIB,
            audit_interval: Duration::from_secs(24 * 3600),
            repair_on_read: true,
            repair_delay: Duration::from_secs(10),
            heal_injected_faults: false,
            s3_listen: None,
            s3_access_key: None,
            s3_secret_key: None,
            s3_previous_secret_key: None,
            s3_domain: None,
            s3_upload_expiry: Duration::from_secs(7 * 24 * 3600),
            oidc_issuer: None,
            oidc_client_id: None,
            oidc_client_secret: None,
            oidc_claim: "policy".into(),
            oidc_scopes: "openid profile email".into(),
            trusted_proxies: Vec::new(),
            s3_timeout: Duration::from_secs(5),
            s3_concurrency: 32,
            s3_merge_gap: 0,
            log: "info".into(),
            log_format: LogFormat::Text,
            audit_log: None,
        }
    }
}

/// Parses a setting's items, of which a list has any number and anything else has one.
type Setter = fn(&mut Config, &[String]) -> Result<(), String>;

macro_rules! settings {
    ($($key:ident: $parse:expr,)*) => {
        &[$((stringify!($key), |config, items| {
            config.$key = $parse(items)?;
            Ok(())
        }),)*]
    };
}

const SETTINGS: &[(&str, Setter)] = {
    use values::*;
    settings! {
        listen: socket_address,
        data_dir: path,
        devices: devices,
        zones: zones,
        node: node,
        cluster_secret: cluster_secret,
        catalog: catalog,
        parity: |items| count(1..=15)(items).map(Some),
        write_margin: |items| count(0..=15)(items).map(Some),
        grace_period: duration,
        key_file: optional_path,
        admin_token: token,
        api_token: token,
        allow_unauthenticated: switch,
        allowed_hosts: hosts,
        fault_injection: switch,
        tls_certificate: optional_path,
        tls_key: optional_path,
        max_message_size: size(0..=5 * TIB),
        max_json_size: size(KIB..=64 * MIB),
        max_queries: count(1..=1 << 22),
        max_connections: count(1..=1 << 20),
        max_requests: count(1..=1 << 14),
        workers: count(1..=256),
        instruction_set: instruction_set,
        buffer_memory: size(16 * MIB..=1024 * GIB),
        idle_timeout: positive_duration,
        queue_timeout: duration,
        shutdown_timeout: duration,
        device_timeout: positive_duration,
        catalog_timeout: positive_duration,
        scrub: switch,
        scrub_interval: positive_duration,
        scrub_rate: size(KIB..=1024 * GIB),
        move_rate: size(KIB..=1024 * GIB),
        audit_interval: positive_duration,
        repair_on_read: switch,
        repair_delay: duration,
        heal_injected_faults: switch,
        s3_listen: optional_socket_address,
        s3_access_key: access_key,
        s3_secret_key: token,
        s3_previous_secret_key: token,
        s3_domain: domain,
        s3_upload_expiry: positive_duration,
        oidc_issuer: issuer,
        oidc_client_id: |items| text(items).map(Some),
        oidc_client_secret: token,
        oidc_claim: text,
        oidc_scopes: text,
        trusted_proxies: networks,
        s3_timeout: positive_duration,
        s3_concurrency: count(1..=4096),
        s3_merge_gap: size(0..=16 * MIB),
        log: log_filter,
        log_format: log_format,
        audit_log: optional_path,
    }
};

/// Settings whose variable is a list, separated by commas or line breaks.
const LISTS: [&str; 4] = ["devices", "zones", "allowed_hosts", "trusted_proxies"];

impl Config {
    /// The defaults, changed by the file if there is one and then by the variables.
    pub fn load(file: Option<&Path>, variable: impl Fn(&str) -> Option<String>) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        if let Some(path) = file {
            file::apply(&mut config, path)?;
        }
        for (key, _) in SETTINGS {
            let name = format!("TANNERY_{}", key.to_uppercase());
            // Compose files and unit files often define a variable as empty to mean "not set".
            let Some(value) = variable(&name).filter(|value| !value.trim().is_empty()) else { continue };
            let separators: &[char] = if LISTS.contains(key) { &[',', '\n'] } else { &[] };
            let items: Vec<String> = value
                .split(separators)
                .map(str::trim)
                .filter(|item| !item.is_empty())
                .map(String::from)
                .collect();
            config.set(key, &items, name)?;
        }
        if config.oidc_issuer.is_some() && config.oidc_client_id.is_none() {
            let cause = "it needs oidc_client_id too, which is the audience of the provider's tokens".into();
            return Err(ConfigError { origin: "oidc_issuer".into(), cause });
        }
        let lacks = |given: &str, other: &str| ConfigError {
            origin: given.into(),
            cause: format!("TLS needs {other} too; set both, or neither"),
        };
        match (&config.tls_certificate, &config.tls_key) {
            (Some(_), None) => Err(lacks("tls_certificate", "tls_key")),
            (None, Some(_)) => Err(lacks("tls_key", "tls_certificate")),
            _ => Ok(config),
        }
    }

    pub fn set(&mut self, key: &str, items: &[String], origin: String) -> Result<(), ConfigError> {
        let result = match SETTINGS.iter().find(|(name, _)| *name == key) {
            Some((_, set)) => set(self, items).map_err(|cause| {
                let hidden = items.iter().find_map(|item| lookalikes::explain(item));
                match hidden.filter(|hidden| !cause.contains(hidden)) {
                    Some(hidden) => format!("bad value for {key}: {hidden} ({cause})"),
                    None => format!("bad value for {key}: {cause}"),
                }
            }),
            None => {
                let known: Vec<&str> = SETTINGS.iter().map(|(name, _)| *name).collect();
                Err(match lookalikes::explain(key) {
                    Some(hidden) => format!("unknown key {key:?}: {hidden}"),
                    None => format!("unknown key {key:?}; the keys are {}", known.join(", ")),
                })
            }
        };
        result.map_err(|cause| ConfigError { origin, cause })
    }

    /// How many devices a write may do without, if its code survives the loss of `tolerance`.
    pub fn allowed_failures(&self, inner: Plane, tolerance: usize) -> usize {
        // With a parity of 1, any margin would stop all writes as soon as one device fails.
        let usual_margin = usize::from(inner.as_array().is_none() || tolerance > 1);
        tolerance.saturating_sub(self.write_margin.unwrap_or(usual_margin))
    }

    pub fn device_addresses(&self) -> Vec<DeviceAddress> {
        let directory =
            |number: usize| DeviceAddress::Directory(self.data_dir.join(format!("devices/{number:02}")));
        match &self.devices {
            DeviceList::Count(count) => (0..*count).map(directory).collect(),
            DeviceList::Listed(addresses) => addresses.clone(),
        }
    }

    /// The devices that nodes serve. A store that has any is a cluster.
    pub fn disks(&self) -> Vec<DiskAddress> {
        let disk = |address| if let DeviceAddress::Disk(disk) = address { Some(disk) } else { None };
        self.device_addresses().into_iter().filter_map(disk).collect()
    }

    pub fn catalog_address(&self) -> CatalogAddress {
        self.catalog.clone().unwrap_or_else(|| CatalogAddress::Sqlite(self.data_dir.join("catalog.db")))
    }

    pub fn admin_token_path(&self) -> PathBuf {
        self.data_dir.join("admin-token")
    }
}
