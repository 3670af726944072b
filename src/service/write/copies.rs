//! Copies that share the blobs of their source, and so move no bytes.

use std::sync::Arc;

use super::Admission;
use crate::attributes::Attributes;
use crate::blob::Metadata;
use crate::catalog::{Assembly, Condition, Finding, Head};
use crate::id::MessageId;
use crate::name::VersionId;
use crate::service::blobs::Blobs;
use crate::service::names::message::{Extent, Message, OpenMessage};
use crate::service::{Result, uncancellable};

/// All that a copy does not take from its source.
pub struct Duplicate {
    pub id: MessageId,
    /// If it has been named beforehand.
    pub version: Option<VersionId>,
    pub metadata: Metadata,
    pub attributes: Attributes,
    pub condition: Condition,
}

#[derive(Debug)]
pub struct Copies {
    pub(in crate::service) blobs: Blobs,
    pub(in crate::service) admission: Admission,
}

impl Copies {
    /// Returns once the copy is durable. There is none if the bytes must be written anew.
    pub async fn share(self: &Arc<Self>, source: Arc<OpenMessage>, copy: Duplicate) -> Result<Option<Head>> {
        let (copies, Duplicate { id, version, metadata, attributes, condition }) = (self.clone(), copy);
        if !may_share(&self.blobs, &source, source.filled()).await? {
            return Ok(None);
        }
        let attributes = self.admission.endow(&id, attributes, true, source.is_sealed()).await?;
        let head = self.admission.gate.new_head(id, metadata, attributes);
        let head = Head {
            version: version.unwrap_or(head.version),
            size: source.head.size,
            blake3: source.head.blake3.clone(),
            upload: source.parts().map(|(upload, _)| upload),
            ..head
        };
        let blobs = source.filled().iter().map(|extent| extent.entry()).collect();
        let assembly = Assembly { head, blobs, ends_upload: false };
        uncancellable(async move { copies.admission.gate.assemble(assembly, condition).await }).await
    }
}

/// Whether some extents are whole blobs, sealed as a new write would be, and readable as far as a glance can tell.
/// A member of a pack is small, and would keep the whole pack alive.
pub(super) async fn may_share(blobs: &Blobs, source: &Message, extents: &[Extent]) -> Result<bool> {
    let key = blobs.keys.newest().map(|key| key.id());
    let is_fit = |extent: &Extent| {
        extent.blob.manifest.key == key
            && extent.damage.finding == Finding::Sound
            && extent.profile().lost(&blobs.devices).len() <= extent.blob.tolerance
    };
    if source.head.is_packed() || !source.faults.is_empty() || !extents.iter().all(is_fit) {
        return Ok(false);
    }
    let Some(first) = extents.first().map(|extent| &extent.blob) else { return Ok(false) };
    let found = blobs.look_for(&first.manifest, (0..first.manifest.devices.len()).collect()).await?;
    Ok(found.absent.with(found.unanswered).len() <= first.tolerance)
}
