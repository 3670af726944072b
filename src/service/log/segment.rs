//! One segment: its name, its code and its bytes, which are deflated JSON.

use std::sync::Arc;

use miniz_oxide::deflate::compress_to_vec;
use miniz_oxide::inflate::decompress_to_vec_with_limit;

use super::Log;
use crate::blob::{CodeChoice, CodeRequest, MAX_SHARDS, Manifest, Metadata, Owner, tolerance_of};
use crate::catalog::{SegmentContents, Shipment, Tally};
use crate::config::Config;
use crate::device::{BlobName, Purpose};
use crate::service::blobs::blueprint::{Blueprint, Label};
use crate::service::blobs::intake::Inflow;
use crate::service::{Result, blocking};

/// Most of a record is hex digits, on which more effort is wasted.
const DEFLATE_LEVEL: u8 = 1;

/// The hashes of the largest blob fit, and a forged segment cannot exhaust memory.
const MAX_JSON_BYTES: usize = 512 << 20;

/// The disks of nodes take a segment of this size in a moment.
const QUICK_BYTES: usize = 1 << 20;

impl Log {
    /// Returns its name, unless another front end has come between.
    pub(super) async fn write_segment(
        &self,
        shipment: Shipment,
        tallies: Vec<Tally>,
    ) -> Result<Option<BlobName>> {
        let name = BlobName::of_segment(shipment.state.attempt + 1, self.blobs.host.random_bits());
        let (blobs, config) = (self.blobs.clone(), self.config.clone());
        let prepare = move || {
            let (choice, _) = choose_code(&config, blobs.devices.serving().len(), &tallies)?;
            let blueprint = Blueprint::new(name, &blobs.devices, choice, blobs.keys.newest(), &config, None)?;
            let (spare, purpose) = (blueprint.homes.len() / 2, purpose_of(&shipment));
            let bytes = compress_to_vec(shipment.to_json().as_bytes(), DEFLATE_LEVEL);
            Result::Ok((Arc::new(blueprint.narrowed(spare, purpose)?), bytes, shipment))
        };
        let (blueprint, bytes, shipment) = blocking(prepare).await??;
        let (catalog, reserve) = (&self.table, &self.collector.reserve);
        let is_quick = self.blobs.devices.are_on_nodes() && bytes.len() < QUICK_BYTES;
        let hold = self.blobs.holds.hold([name].into());
        let Some(epoch) = reserve
            .even_if_full(|| catalog.begin_segment(&shipment, name, &blueprint.homes, is_quick))
            .await?
        else {
            return Ok(None);
        };
        let mut may_be_live = false;
        let committed = async {
            let label = Label { epoch, ..Label::new(Owner::Log, Some(shipment.role(name))) };
            let source = (&mut Inflow::at_hand(vec![bytes.into()]), Box::new(Metadata::new()) as _);
            let segment = blueprint.write(label, source, &self.capacity, catalog, &*self.blobs.host).await?;
            may_be_live = true;
            reserve.even_if_full(|| catalog.commit_segment(&shipment, &segment)).await
        };
        let committed = committed.await;
        drop(hold);
        if !matches!(committed, Ok(true)) {
            self.collector.abort(name, may_be_live).await;
            _ = catalog.end_attempt(name).await;
        }
        Ok(committed?.then_some(name))
    }
}

/// A checkpoint leaves the last of the room to the changes.
fn purpose_of(shipment: &Shipment) -> Purpose {
    if shipment.has_page() && shipment.state.checkpoint.is_some() {
        Purpose::Compaction
    } else {
        Purpose::Log
    }
}

/// The usual code, or else the most tolerant that any data has, with its tolerance. Blocks, since codes may have to be built.
pub(super) fn choose_code(config: &Config, devices: usize, tallies: &[Tally]) -> Result<(CodeChoice, usize)> {
    let rated = |request: CodeRequest| {
        let choice = request.resolve(config.parity, devices)?;
        Result::Ok((choice, tolerance_of(choice.inner, choice.graph, devices.min(MAX_SHARDS))?))
    };
    let mut best = rated(CodeRequest::default())?;
    for data in tallies.iter().filter_map(Tally::blob_profile).filter(|profile| !profile.is_segment) {
        let request = match data.inner.as_array() {
            Some(_) => {
                let parity = tolerance_of(data.inner, data.graph, data.devices.len())?;
                CodeRequest { parity: Some(parity), ..CodeRequest::default() }
            }
            None => CodeRequest { inner: Some(data.inner), graph: data.graph, ..CodeRequest::default() },
        };
        best = rated(request).ok().filter(|other| other.1 > best.1).unwrap_or(best);
    }
    Ok(best)
}

/// How many of a blob's shards may have been missing when it was committed. A segment needs half of them at least.
pub(in crate::service) fn allowed_failures(config: &Config, blob: &Manifest) -> usize {
    let allowed = config.allowed_failures(blob.inner, blob.tolerance);
    if blob.owner == Owner::Log { allowed.min(blob.devices.len() / 2) } else { allowed }
}

/// Blocks.
pub(in crate::service) fn parse(
    segment: &Manifest,
    bytes: &[u8],
) -> std::result::Result<SegmentContents, String> {
    if blake3::hash(bytes).to_hex().as_str() != segment.blake3 {
        return Err("its bytes do not match its hash".into());
    }
    let json = decompress_to_vec_with_limit(bytes, MAX_JSON_BYTES).map_err(|error| error.to_string())?;
    serde_json::from_slice(&json).map_err(|error| error.to_string())
}
