//! What is wrong with a blob, and all that decides how it fares.

use serde::{Deserialize, Serialize};

use crate::blob::{KeyId, Manifest, Owner, ShardSet};
use crate::code::{GraphKind, Plane};
use crate::device::Devices;

/// What reads and repairs have found of a blob.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Finding {
    #[default]
    Sound,
    /// Some records are bad, and a repair is due.
    Damaged,
    /// A codeword could not be recovered although no device was away.
    Destroyed,
}

/// What is on record as wrong with a blob.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Damage {
    pub missing: ShardSet,
    pub finding: Finding,
}

/// All that decides whether a blob can be read with the devices and keys at hand.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlobProfile {
    pub inner: Plane,
    pub graph: GraphKind,
    /// The device that holds each shard.
    pub devices: Vec<usize>,
    missing: u16,
    finding: Finding,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<KeyId>,
    #[serde(default, skip_serializing_if = "crate::attributes::is_default")]
    pub is_segment: bool,
    #[serde(default, skip_serializing_if = "crate::attributes::is_default")]
    pub is_paged: bool,
}

impl Damage {
    pub fn missing(missing: ShardSet) -> Self {
        Self { missing, finding: Finding::Sound }
    }

    pub fn with(self, other: Self) -> Self {
        Self { missing: self.missing.with(other.missing), finding: self.finding.max(other.finding) }
    }

    pub fn is_none(self) -> bool {
        self == Self::default()
    }
}

impl BlobProfile {
    pub fn new(manifest: &Manifest, damage: Damage) -> Self {
        Self {
            inner: manifest.inner,
            graph: manifest.graph,
            devices: manifest.devices.clone(),
            missing: damage.missing.0,
            finding: damage.finding,
            key: manifest.key,
            is_segment: manifest.owner == Owner::Log,
            is_paged: manifest.is_paged(),
        }
    }

    pub fn damage(&self) -> Damage {
        Damage { missing: ShardSet(self.missing), finding: self.finding }
    }

    /// The shards that are on record as missing, or whose devices are offline.
    pub fn lost(&self, devices: &Devices) -> ShardSet {
        let offline = (0..self.devices.len()).filter(|&shard| devices.get(self.devices[shard]).is_err());
        offline.collect::<ShardSet>().with(self.damage().missing)
    }

    pub(in crate::catalog) fn with_damage(self, damage: Damage) -> Self {
        Self { missing: damage.missing.0, finding: damage.finding, ..self }
    }
}
