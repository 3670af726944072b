//! A blob from its announcement to its commit, or to its being given up.

use std::sync::Arc;

use bytes::Bytes;

use crate::blob::MAX_SHARED_BYTES;
use crate::blob::pack::Member;
use crate::blob::{CodeChoice, CodeRequest, Metadata, Owner, Role, UploadId};
use crate::catalog::{Announced, Announcement, NewBlob, Writer};
use crate::config::Config;
use crate::device::{BlobName, Purpose};
use crate::host::Host;
use crate::service::blobs::Blobs;
use crate::service::blobs::blueprint::{Blueprint, Label};
use crate::service::blobs::collect::Collector;
use crate::service::blobs::holds::Hold;
use crate::service::blobs::intake::{Body, Inflow, Inspector};
use crate::service::limits::capacity::Capacity;
use crate::service::names::gate::Gate;
use crate::service::{Result, ServiceError, blocking};

/// What it takes to write any new blob. It is a cheap handle.
#[derive(Debug, Clone)]
pub(in crate::service) struct Drafts {
    pub config: Arc<Config>,
    pub host: Arc<dyn Host>,
    pub blobs: Blobs,
    pub capacity: Arc<Capacity>,
    pub collector: Arc<Collector>,
    pub gate: Arc<Gate>,
}

/// An announced blob. Whoever has it must end it, and so must not be cancelled.
pub(super) struct Draft<'a> {
    drafts: &'a Drafts,
    blueprint: Arc<Blueprint>,
    pub announced: Announced,
    /// Once its shards are durable, a commit may have been tried.
    may_be_live: bool,
    hold: Hold,
}

impl Drafts {
    pub(super) fn choose(&self, request: CodeRequest) -> Result<CodeChoice> {
        Ok(request.resolve(self.config.parity, self.blobs.devices.serving().len())?)
    }

    pub(super) fn inflow(&self, body: Body, announced: Option<u64>) -> Result<Inflow> {
        let (max_size, idle_timeout) = (self.config.max_message_size, self.config.idle_timeout);
        let inflow = Inflow { body, announced, max_size, idle_timeout, is_reserved: false };
        inflow.check_size(announced.unwrap_or(0))?;
        Ok(inflow)
    }

    pub(super) async fn draw_up(
        &self,
        choice: CodeChoice,
        seal: Option<bool>,
        family: Option<UploadId>,
    ) -> Result<Blueprint> {
        self.draw_up_as(self.host.new_blob_name(), choice, seal, family).await
    }

    pub(super) async fn draw_up_as(
        &self,
        version: BlobName,
        choice: CodeChoice,
        seal: Option<bool>,
        family: Option<UploadId>,
    ) -> Result<Blueprint> {
        let (blobs, config) = (self.blobs.clone(), self.config.clone());
        if seal == Some(true) && blobs.keys.newest().is_none() {
            return Err(ServiceError::Invalid(
                "seal=true needs a key, and this server has none; make one with `tannery keygen`, and set key_file".into(),
            ));
        }
        let draw = move || {
            let key = blobs.keys.newest().filter(|_| seal != Some(false));
            Blueprint::new(version, &blobs.devices, choice, key, &config, family)
        };
        blocking(draw).await?
    }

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
        Ok(Draft { drafts: self, blueprint, announced, may_be_live: false, hold })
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
        let (Drafts { capacity, host, blobs, .. }, Announced { sequence, epoch, .. }) =
            (self.drafts, &self.announced);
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
            self.drafts.collector.abort(self.blueprint.name, self.may_be_live).await;
        }
    }
}
