//! Where a node is, and where a disk of one is.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use url::Host;

const SCHEME: &str = "tannery://";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeAddress {
    pub host: Host,
    pub port: u16,
}

/// A directory on a node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DiskAddress {
    pub node: NodeAddress,
    pub path: PathBuf,
}

impl NodeAddress {
    /// Where it may listen, the best first. On its own machine a name often means loopback, and so it stands for all addresses.
    pub(super) fn bindings(&self) -> Vec<SocketAddr> {
        let addresses: Vec<IpAddr> = match &self.host {
            Host::Ipv4(address) => vec![(*address).into()],
            Host::Ipv6(address) => vec![(*address).into()],
            Host::Domain(name) if name == "localhost" => vec![Ipv4Addr::LOCALHOST.into()],
            Host::Domain(_) => vec![Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()],
        };
        addresses.into_iter().map(|address| (address, self.port).into()).collect()
    }
}

impl FromStr for NodeAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = |host: &Host| match host {
            Host::Domain(name) => {
                name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
            }
            Host::Ipv4(address) => !address.is_unspecified(),
            Host::Ipv6(address) => !address.is_unspecified(),
        };
        let address = text.trim_start_matches(SCHEME).trim_end_matches('/').rsplit_once(':').and_then(
            |(host, port)| {
                let port = port.parse().ok().filter(|&port| port != 0)?;
                Some(Self { host: Host::parse(host).ok().filter(is_plain)?, port })
            },
        );
        address
            .ok_or_else(|| "a node is the HOST:PORT by which the others reach it, such as node1:7400".into())
    }
}

impl FromStr for DiskAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let form = || format!("write {SCHEME}HOST:PORT/PATH, such as {SCHEME}node1:7400/mnt/disk1/tannery");
        let rest = text.strip_prefix(SCHEME).ok_or_else(form)?;
        let (node, path) = rest.split_at(rest.find('/').ok_or_else(form)?);
        if rest.contains("://") || rest.contains(['*', '{', '$']) {
            return Err(
                "this looks like several, or like a pattern; list each disk, and spell out its path".into()
            );
        }
        let parts = Path::new(path).components();
        if parts.clone().any(|part| part == Component::ParentDir) || parts.clone().count() < 2 {
            return Err(form());
        }
        Ok(Self { node: node.parse().map_err(|_| form())?, path: parts.collect() })
    }
}

impl fmt::Display for NodeAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

impl fmt::Display for DiskAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{SCHEME}{}{}", self.node, self.path.display())
    }
}
