//! Rebuilding a lost catalog from the shards' trailers.

use std::collections::BTreeMap;

use anyhow::Context;
use serde::Serialize;

use super::blocking;
use super::startup::{MARKED_KEY, Parts, STORE_KEY};
use crate::blob::Manifest;
use crate::blob::shard::{FOOTER_BYTES, Trailer, TrailerError};
use crate::catalog::{Catalog, NewVersion, Outcome};
use crate::config::Config;
use crate::device::Device;
use crate::device::{Devices, Version};

#[derive(Debug, Default, Serialize)]
pub struct Rebuilt {
    /// Versions that became a message's current one.
    pub restored: u64,
    /// Versions that the catalog had already.
    pub known: u64,
    /// Older versions of a message. The server will collect their shards.
    pub superseded: u64,
    /// Versions that were left alone, and why.
    pub skipped: Vec<String>,
}

/// Adds to the catalog each message whose shards are complete enough to read. It deletes nothing,
/// and may be run again when more devices are back.
pub async fn rebuild_catalog(config: &Config) -> anyhow::Result<Rebuilt> {
    let Parts { catalog, locations, marked_stores, data_directory: _lock } = Parts::open(config).await?;
    let commonest =
        marked_stores.iter().max_by_key(|store| marked_stores.iter().filter(|other| other == store).count());
    let store = commonest.context("no device has a marker, so there is nothing to rebuild from; check the data directory and the devices")?;
    anyhow::ensure!(
        catalog.set_once(STORE_KEY, store).await? == *store,
        "the catalog belongs to another store; move it away first"
    );
    catalog.set(MARKED_KEY, "true").await?;

    let devices = Devices::new(store.clone(), locations);
    let listed = devices.clone();
    let mut rebuilt = Rebuilt::default();
    for (version, shards) in blocking(move || list_shards(&listed)).await?? {
        if catalog.knows(version).await? {
            rebuilt.known += 1;
            continue;
        }
        let devices = devices.clone();
        match blocking(move || describe(&devices, version, &shards)).await? {
            Ok(new) => restore(&catalog, &new, &mut rebuilt).await?,
            Err(cause) => rebuilt.skipped.push(format!("version {version}: {cause}")),
        }
    }
    catalog.close().await;
    Ok(rebuilt)
}

async fn restore(catalog: &Catalog, new: &NewVersion, rebuilt: &mut Rebuilt) -> anyhow::Result<()> {
    let manifest = &new.trailer.manifest;
    // The lease keeps any running front end from collecting the version before it is committed.
    let lease = if catalog.is_shared() { crate::catalog::now() + 60 } else { 0 };
    catalog.add_loose(manifest.version, lease).await?;
    let created = manifest.created;
    let is_newest = move |current: Option<&Manifest>| current.is_none_or(|current| current.created < created);
    match catalog.commit(new, &is_newest, lease).await? {
        Outcome::Done(None) => rebuilt.restored += 1,
        Outcome::Done(Some(_)) | Outcome::ConditionFailed => rebuilt.superseded += 1,
    }
    Ok(())
}

/// For each version, the devices that have a shard of it and the shard's size.
fn list_shards(devices: &Devices) -> anyhow::Result<BTreeMap<Version, Vec<(usize, u64)>>> {
    devices.probe(true);
    let mut shards: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (number, device) in
        (0..devices.count()).filter_map(|number| Some((number, devices.get(number).ok()?)))
    {
        let listed =
            device.list(&mut |version, size| shards.entry(version).or_default().push((number, size)));
        listed.with_context(|| format!("cannot list {}", device.location()))?;
    }
    Ok(shards)
}

fn describe(devices: &Devices, version: Version, shards: &[(usize, u64)]) -> anyhow::Result<NewVersion> {
    let mut trailer = Err(TrailerError::Absent);
    for &(number, size) in shards {
        trailer = trailer.or_else(|_| {
            devices
                .get(number)
                .map_or(Err(TrailerError::Absent), |device| read_trailer(&*device, version, size))
        });
    }
    let trailer = trailer?;
    let Manifest { id, devices: homes, tolerance, .. } = &trailer.manifest;
    let missing: crate::blob::ShardSet =
        (0..homes.len()).filter(|&shard| shards.iter().all(|(number, _)| *number != homes[shard])).collect();
    anyhow::ensure!(
        missing.len() <= *tolerance,
        "message {id} lacks {} of its {} shards, and tolerates {tolerance}",
        missing.len(),
        homes.len()
    );
    Ok(NewVersion::new(trailer, missing)?)
}

fn read_trailer(device: &dyn Device, version: Version, size: u64) -> Result<Trailer, TrailerError> {
    let end = |bytes: usize| {
        let range = size.saturating_sub(bytes as u64)..size;
        device.read(version, vec![range])().into_bytes()
    };
    let trailer = Trailer::parse(&end(Trailer::sizes(&end(FOOTER_BYTES))?.1))?;
    if trailer.manifest.version != version {
        return Err(TrailerError::Damaged("it belongs to another version".into()));
    }
    Ok(trailer)
}
