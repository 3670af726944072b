//! Opening a store only to rebuild its catalog.

use std::sync::Arc;

use anyhow::Context;

use super::account::{Accounting, MissingKeys, Rebuilt};
use super::meters::progress::Progress;
use super::startup::{Foundation, MARKED_KEY, STORE_KEY};
use crate::config::Config;
use crate::host::Host;

/// Adds to the catalog each message whose shards are complete enough to read.
pub async fn rebuild_catalog(
    config: &Config,
    host: Arc<dyn Host>,
    missing_keys: MissingKeys,
    progress: Progress,
) -> anyhow::Result<Rebuilt> {
    let foundation = Foundation::open(config, host).await?;
    let rebuilt = rebuild(config, &foundation, missing_keys, &progress).await;
    foundation.catalog.close().await;
    rebuilt
}

async fn rebuild(
    config: &Config,
    foundation: &Foundation,
    missing_keys: MissingKeys,
    progress: &Progress,
) -> anyhow::Result<Rebuilt> {
    let (catalog, stores) = (&foundation.catalog, foundation.marked_stores());
    let commonest = stores.iter().max_by_key(|store| stores.iter().filter(|other| other == store).count());
    let store = commonest.with_context(|| match foundation.doubtful_location() {
        Some(doubt) => format!("no device's marker could be read, so nothing was done: {doubt}"),
        None => "no device has a marker, so there is nothing to rebuild from; check the data directory and the devices".into(),
    })?;
    let is_ours = catalog.settings().await?.get(STORE_KEY).is_none_or(|own| own == store);
    anyhow::ensure!(is_ours, "the catalog belongs to another store; move it away first");
    foundation.devices.belong_to(store);

    let (blobs, collector) = foundation.blobs_and_collector();
    blobs.follow_duties().await?;
    let rebuilt = Accounting::new(blobs, collector, config.grace_period, Arc::default())
        .rebuild(missing_keys, progress)
        .await?;
    // These come last, so that no server starts on a new catalog that is half done.
    catalog.set(MARKED_KEY, "true").await?;
    catalog.set(STORE_KEY, store).await?;
    Ok(rebuilt)
}
