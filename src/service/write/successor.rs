//! Writing a blob's bytes anew, in another code, on other devices or under another key.
//!
//! The successor is announced, synced and committed as any blob is. So a crash leaves the one or the
//! other, and a write or a deletion that comes between wins.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::Rewriter;
use crate::blob::{Chosen, CodeChoice, CodewordSpan, Goal, Role};
use crate::device::Purpose;
use crate::service::blobs::blueprint::{Blueprint, Label};
use crate::service::blobs::intake::{Body, Inflow};
use crate::service::blobs::live::OpenBlob;
use crate::service::blobs::pace::{Pace, weight};
use crate::service::{Result, ServiceError, blocking};

/// Reading has deadlines of its own, and may rest long between two codewords.
const NO_DEADLINE: Duration = Duration::from_secs(24 * 3600);

/// How a successor is to be.
#[derive(Debug, Clone, Copy)]
pub(in crate::service) struct Destination {
    pub choice: CodeChoice,
    pub is_sealed: bool,
    pub chosen: Chosen,
}

impl Rewriter {
    /// Returns the successor's size on the devices, unless the blob has gone meanwhile. The blob must
    /// be held, and this must not be cancelled.
    pub(in crate::service) async fn write_successor(
        &self,
        old: &OpenBlob,
        to: Destination,
        pace: &Arc<Pace>,
    ) -> Result<Option<u64>> {
        let (blobs, config, name) =
            (self.drafts.blobs.clone(), self.drafts.config.clone(), self.drafts.host.new_blob_name());
        let manifest = &old.blob.manifest;
        let (family, source) = (manifest.upload(), old.live.entry());
        let draw = move || {
            let key = blobs.keys.newest().filter(|_| to.is_sealed);
            Blueprint::new(name, &blobs.devices, to.choice, key, &config, family)?.in_place_of(
                &[source],
                Purpose::Upkeep,
                &config,
            )
        };
        let blueprint = Arc::new(blocking(draw).await??);
        let mut role = manifest.role.clone();
        if let Some(Role::Index { parts, unsealed, .. }) =
            role.as_mut().filter(|_| to.is_sealed && manifest.key.is_none())
        {
            // Its parts may not have moved yet. A rebuild prefers their sealed copies once they have.
            unsealed.clone_from(parts);
        }
        let label = Label {
            chosen: to.chosen,
            attributes: manifest.attributes.clone(),
            predecessor: Some(old.blob.clone()),
            sequence: manifest.sequence(),
            ..Label::new(manifest.owner.clone(), role)
        };
        let mut inflow = Inflow {
            body: self.contents(old, pace.clone()),
            announced: Some(manifest.size),
            max_size: u64::MAX,
            idle_timeout: NO_DEADLINE,
            is_reserved: false,
        };

        let (catalog, hold) = (&self.drafts.blobs.catalog, self.drafts.blobs.holds.hold([name].into()));
        self.drafts.collector.reserve.admit_writer().await?;
        let epoch = catalog
            .announce_successor(name, &blueprint.homes, manifest, self.drafts.collector.keep_until())
            .await?;
        let mut may_be_live = false;
        let moved = async {
            let source = (&mut inflow, Box::new(manifest.metadata.clone()) as _);
            let new = blueprint
                .write(Label { epoch, ..label }, source, &self.drafts.capacity, catalog, &*self.drafts.host)
                .await?;
            if new.entry.manifest.blake3 != manifest.blake3 {
                return Err(ServiceError::BadDigest("the bytes changed while they were moved".into()));
            }
            may_be_live = true;
            Ok(catalog
                .succeed(old.name(), &new, self.drafts.collector.keep_until())
                .await?
                .then_some(new.entry.stored_bytes))
        };
        let moved = moved.await;
        drop(hold);
        if !matches!(moved, Ok(Some(_))) {
            self.drafts.collector.abort(name, may_be_live).await;
        }
        moved
    }

    fn contents(&self, blob: &OpenBlob, pace: Arc<Pace>) -> Body {
        let (recovery, blob) = (self.recovery.clone(), blob.clone());
        let spans: Vec<CodewordSpan> = blob.blob.layout.spans().filter(|span| span.size() > 0).collect();
        Box::pin(stream::iter(spans).then(move |span| {
            let (recovery, blob, pace) = (recovery.clone(), blob.clone(), pace.clone());
            async move {
                let (size, stint) = (span.size(), pace.begin());
                let read = recovery.recover(&blob, &span, Goal::Message, move |codeword, _| {
                    Bytes::copy_from_slice(&codeword.message()[..size])
                });
                let (bytes, recovered) = read.await.map_err(io::Error::other)?;
                pace.rest(stint, weight(span.stored_bytes(), recovered.traffic.requests)).await;
                Ok(bytes)
            }
        }))
    }
}
