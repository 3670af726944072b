//! A blob from its announcement to its commit, or to its being given up.

use std::sync::Arc;

use bytes::Bytes;

use super::Uploads;
use crate::blob::pack::{MAX_SHARED_BYTES, Member};
use crate::blob::{CodeRequest, Metadata, Owner, Role};
use crate::catalog::{Announced, Announcement, NewBlob, Writer};
use crate::device::{BlobName, Purpose};
use crate::service::blobs::blueprint::{Blueprint, Label};
use crate::service::blobs::holds::Hold;
use crate::service::blobs::intake::{Inflow, Inspector};
use crate::service::{Result, blocking};

/// An announced blob. Whoever has it must end it, and so must not be cancelled.
pub(super) struct Draft<'a> {
    uploads: &'a Uploads,
    blueprint: Arc<Blueprint>,
    pub announced: Announced,
    /// Once its shards are durable, a commit may have been tried.
    may_be_live: bool,
    hold: Hold,
}

impl Uploads {
    pub(super) async fn draft(
        &self,
        blueprint: Arc<Blueprint>,
        owner: &Owner,
        writers: &[Writer<'_>],
    ) -> Result<Draft<'_>> {
        let hold = self.blobs.holds.hold([blueprint.name].into());
        // A compaction is how a full disk gets room again.
        if blueprint.purpose != Purpose::Compaction {
            self.collector.reserve.admit_writer().await?;
        }
        let announcement = Announcement { blob: blueprint.name, homes: &blueprint.homes, owner, writers };
        let announced = self.gate.announce(announcement).await?;
        Ok(Draft { uploads: self, blueprint, announced, may_be_live: false, hold })
    }

    /// A pack as the settings want it, which is no less safe than the blobs that it is to replace.
    pub(super) async fn draft_in_place_of(
        &self,
        sources: &[BlobName],
        purpose: Purpose,
    ) -> Result<Draft<'_>> {
        let blueprint = self.draw_up(self.choose(CodeRequest::default())?, None, None).await?;
        let rows =
            if sources.is_empty() { Vec::new() } else { self.blobs.catalog.some_blobs(sources).await? };
        let (sources, config) =
            (Vec::from_iter(rows.into_iter().filter_map(|row| row.entry)), self.config.clone());
        let blueprint = blocking(move || blueprint.in_place_of(&sources, purpose, &config)).await??;
        self.draft(Arc::new(blueprint), &Owner::Members, &[]).await
    }

    /// A pack for the members that these writers bring.
    pub(super) async fn draft_pack(&self, writers: &[Writer<'_>]) -> Result<Draft<'_>> {
        let blueprint = self.draw_up(self.choose(CodeRequest::default())?, None, None).await?;
        self.draft(Arc::new(blueprint), &Owner::Members, writers).await
    }
}

impl Draft<'_> {
    /// Returns once the shards are durable.
    pub async fn write(
        &mut self,
        label: Label,
        mut inflow: Inflow,
        inspector: Box<dyn Inspector>,
    ) -> Result<NewBlob> {
        let (Uploads { capacity, host, blobs, .. }, Announced { sequence, epoch, .. }) =
            (self.uploads, &self.announced);
        // Anyone could plant a blob without a seal, so on a store that seals none speaks for itself.
        let is_plain = label.is_plain && self.blueprint.key.is_some() == blobs.keys.newest().is_some();
        let label = Label { sequence: *sequence, epoch: *epoch, is_plain, ..label };
        let blob =
            self.blueprint.write(label, (&mut inflow, inspector), capacity, &blobs.catalog, &**host).await?;
        self.may_be_live = true;
        Ok(blob)
    }

    /// The same for a pack: its members' bytes, and then its directory.
    pub async fn write_pack(
        &mut self,
        members: &[Member],
        pieces: Vec<Bytes>,
        is_plain: bool,
    ) -> Result<NewBlob> {
        let role = Role::Pack {
            directory: members.iter().map(|member| member.size).sum(),
            members: members.len() as u64,
        };
        let label = Label { is_plain, ..Label::new(Owner::Members, Some(role)) };
        let inflow = Inflow { max_size: MAX_SHARED_BYTES, ..Inflow::at_hand(pieces) };
        self.write(label, inflow, Box::new(Metadata::new())).await
    }

    /// Unless it `is_committed`, its shards go.
    pub async fn end(self, is_committed: bool) {
        drop(self.hold);
        if !is_committed {
            self.uploads.collector.abort(self.blueprint.name, self.may_be_live).await;
        }
    }
}
