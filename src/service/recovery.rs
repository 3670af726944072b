//! Opening a store only to rebuild its catalog.

use std::sync::Arc;

use anyhow::Context;

use super::account::{Leniency, Rebuilt};
use super::foundation::{Foundation, MARKED_KEY, STORE_KEY};
use super::meters::progress::Progress;
use crate::config::Config;
use crate::host::Host;

/// Makes the catalog say what the devices do. It may be new.
pub async fn rebuild_catalog(
    config: &Config,
    host: Arc<dyn Host>,
    leniency: Leniency,
    progress: Progress,
) -> anyhow::Result<Rebuilt> {
    let foundation = Foundation::open(config, host).await?;
    let rebuilt = rebuild(config, &foundation, leniency, &progress).await;
    foundation.catalog.close().await;
    rebuilt
}

async fn rebuild(
    config: &Config,
    foundation: &Foundation,
    leniency: Leniency,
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

    let core = foundation.core(Arc::new(config.clone()));
    core.blobs.follow_duties().await?;
    let rebuilt = core.accounting(Arc::default()).rebuild(leniency, progress).await?;
    // These come last, so that no server starts on a new catalog that is half done.
    catalog.set(MARKED_KEY, "true").await?;
    catalog.set(STORE_KEY, store).await?;
    Ok(rebuilt)
}
