//! The nodes and the catalog's members. The nodes' own reports decide, so that every node says the same of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::catalog::{Member, MemberRole};
use crate::device::DeviceHealth;
use crate::service::Result;
use crate::service::blobs::Blobs;
use crate::service::blobs::presence::Report;
use crate::service::meters::metrics::Snapshot;

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Cluster {
    /// Empty unless the store is a cluster.
    pub nodes: Vec<NodeReport>,
    /// Empty unless the catalog has several hosts.
    pub catalog_members: Vec<Member>,
}

/// One machine of a cluster.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NodeReport {
    pub node: String,
    /// Whether it has reported to the catalog in the last seconds.
    pub up: bool,
    /// The release that it runs, if it is up.
    pub version: Option<String>,
    pub devices: usize,
    /// As the node itself sees them.
    pub devices_online: usize,
    /// The nodes that are up, and cannot reach it.
    pub unreached_by: Vec<String>,
}

impl Cluster {
    pub(super) async fn of(blobs: &Blobs) -> Result<Self> {
        let reports = if blobs.devices.are_on_nodes() { blobs.reports().await? } else { Vec::new() };
        Ok(Self { nodes: nodes(&blobs.devices.health(), &reports), catalog_members: blobs.catalog.members() })
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let of_node =
            |NodeReport { node, up, unreached_by, .. }: &NodeReport| match (up, unreached_by.is_empty()) {
                (true, true) => None,
                (true, false) => Some(format!(
                    "node {node} cannot be reached by {}; check the network and cluster_secret",
                    unreached_by.join(", ")
                )),
                (false, true) => Some(format!("node {node} does not report to the catalog; see its log")),
                (false, false) => Some(format!("node {node} is down; bring it back, or replace it")),
            };
        let of_member = |Member { host, problem, .. }: &Member| {
            Some(format!("the catalog's member {host} is down: {}", problem.as_ref()?))
        };
        self.nodes.iter().filter_map(of_node).chain(self.catalog_members.iter().filter_map(of_member))
    }

    pub(super) fn measure_nodes(&self, now: &mut Snapshot) {
        let is_ailing = |node: &&NodeReport| !node.up || !node.unreached_by.is_empty();
        now.gauge("nodes", "The nodes of the cluster", self.nodes.len() as u64);
        let ailing = self.nodes.iter().filter(is_ailing).count() as u64;
        now.gauge("nodes_down", "Those that are down, or that others cannot reach", ailing);
    }
}

/// These need no catalog.
pub(super) fn measure_links(blobs: &Blobs, now: &mut Snapshot) {
    let members = blobs.catalog.members();
    let down = members.iter().filter(|member| member.role == MemberRole::Down).count() as u64;
    now.gauge("catalog_members", "The hosts of the catalog, if it has several", members.len() as u64);
    now.gauge("catalog_members_down", "Those that do not answer", down);
    now.gauge("node_sent_bytes", "Bytes sent to other nodes since the start", crate::device::network_bytes());
}

fn nodes(devices: &[DeviceHealth], reports: &[Report]) -> Vec<NodeReport> {
    let mut counts = BTreeMap::new();
    for health in devices.iter().filter(|health| health.duty.may_have_shards()) {
        health.node.iter().for_each(|node| *counts.entry(node).or_insert(0) += 1);
    }
    let describe = |(node, devices): (&String, usize)| {
        let own = reports.iter().find(|report| report.node.as_ref() == Some(node));
        let strangers = reports.iter().filter(|report| report.unreached.contains(node));
        let mut unreached_by = Vec::from_iter(strangers.filter_map(|report| report.node.clone()));
        unreached_by.sort_unstable();
        NodeReport {
            node: node.clone(),
            up: own.is_some(),
            version: own.map(|report| report.version.clone()),
            devices,
            devices_online: own.map_or(0, |report| report.devices_online),
            unreached_by,
        }
    };
    counts.into_iter().map(describe).collect()
}
