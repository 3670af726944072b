//! The files that make three machines keep the catalog: those of PostgreSQL, Patroni and etcd, and their certificates.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};
use url::Host;

use super::folder::{File, HOME, fill, unit};
use crate::cli::init::files::secret;
use crate::device::NodeAddress;

/// Any one of them may fail.
pub const MEMBERS: usize = 3;

/// The ports follow the node's own, and so clash with no PostgreSQL or etcd that the machine has already.
const POSTGRES: u16 = 1;
const PATRONI: u16 = 2;
const ETCD: u16 = 3;
pub const ETCD_PEER: u16 = 4;

/// Each node has two pools and a watcher. The rest is for nodes that are added later.
const CONNECTIONS_OF_A_NODE: usize = 20;
const SPARE_CONNECTIONS: usize = 200;

pub struct Keepers<'a> {
    nodes: &'a [NodeAddress],
    /// Its key is not kept, so no further certificate can be made.
    authority: CertifiedIssuer<'static, KeyPair>,
    /// Those of Tannery, the superuser and the standbys, and etcd's token.
    secrets: [String; 4],
}

impl<'a> Keepers<'a> {
    /// The first of the nodes are the members.
    pub fn among(nodes: &'a [NodeAddress]) -> anyhow::Result<Self> {
        let mut authority = CertificateParams::default();
        authority.distinguished_name.push(DnType::CommonName, "Tannery cluster");
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
        Ok(Self { nodes, authority, secrets: std::array::from_fn(|_| secret::<24>()) })
    }

    pub fn url(&self) -> String {
        let (password, hosts) = (&self.secrets[0], self.listed(|node| at(node, POSTGRES)));
        format!("postgres://tannery:{password}@{hosts}/tannery?sslmode=verify-full&sslrootcert={HOME}/ca.crt")
    }

    pub fn files_for(&self, node: &NodeAddress) -> anyhow::Result<Vec<File>> {
        let mut files = vec![("ca.crt", self.authority.pem())];
        if !self.nodes[..MEMBERS].contains(node) {
            return Ok(files);
        }
        let host = node.host.to_string();
        let (key, mut own) =
            (KeyPair::generate()?, CertificateParams::new([host.trim_matches(['[', ']']).into()])?);
        own.distinguished_name.push(DnType::CommonName, "Tannery node");
        own.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        own.use_authority_key_identifier_extension = true;
        let [catalog_password, superuser_password, replication_password, etcd_token] = self.secrets.clone();
        let values = [
            ("name", name(node)),
            // On its own machine, a name often means loopback.
            ("bind", if matches!(node.host, Host::Domain(_)) { "0.0.0.0".into() } else { host.clone() }),
            ("host", host),
            ("postgres_port", (node.port + POSTGRES).to_string()),
            ("patroni_port", (node.port + PATRONI).to_string()),
            ("etcd_port", (node.port + ETCD).to_string()),
            ("etcd_peer_port", (node.port + ETCD_PEER).to_string()),
            ("etcd_urls", self.listed(|node| format!("https://{}", at(node, ETCD)))),
            ("etcd_peers", self.listed(|node| format!("{}=https://{}", name(node), at(node, ETCD_PEER)))),
            ("connections", (CONNECTIONS_OF_A_NODE * self.nodes.len() + SPARE_CONNECTIONS).to_string()),
            ("catalog_password", catalog_password),
            ("superuser_password", superuser_password),
            ("replication_password", replication_password),
            ("etcd_token", etcd_token),
        ];
        let (etcd, patroni) =
            (format!("/bin/sh {HOME}/start-etcd"), format!("/usr/bin/patroni {HOME}/patroni.yml"));
        files.extend([
            ("node.crt", own.signed_by(&key, &self.authority)?.pem()),
            ("node.key", key.serialize_pem()),
            ("etcd.env", fill(include_str!("templates/etcd.env"), &values)),
            ("start-etcd", fill(include_str!("templates/start-etcd"), &values)),
            ("patroni.yml", fill(include_str!("templates/patroni.yml"), &values)),
            ("catalog.sql", fill(include_str!("templates/catalog.sql"), &values)),
            ("tannery-etcd.service", unit("etcd for Tannery's catalog", &etcd, "", "")),
            ("tannery-patroni.service", unit("Tannery's catalog", &patroni, "tannery-etcd.service", "")),
        ]);
        Ok(files)
    }

    fn listed(&self, describe: impl Fn(&NodeAddress) -> String) -> String {
        Vec::from_iter(self.nodes[..MEMBERS].iter().map(describe)).join(",")
    }
}

fn at(node: &NodeAddress, offset: u16) -> String {
    format!("{}:{}", node.host, node.port + offset)
}

fn name(node: &NodeAddress) -> String {
    node.host.to_string().trim_matches(['[', ']']).replace(':', "-")
}
