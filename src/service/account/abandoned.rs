//! Ending the uploads in parts that nobody has come back to.

use std::time::Duration;

use super::Accounting;
use crate::attributes::LIFECYCLE_TICK_SECONDS;
use crate::service::Result;

impl Accounting {
    /// To be called right after a survey: an upload may look idle only because the catalog has lost its latest part.
    pub(in crate::service) async fn expire_uploads(&self, expiry: Duration) -> Result<()> {
        let catalog = &self.blobs.catalog;
        let are_all_online = self.blobs.devices.health().iter().all(|health| !health.is_missed());
        if !are_all_online || self.summary().await?.catalog_behind {
            return Ok(());
        }
        let since = catalog.now() - expiry.as_secs() as i64;
        let (reading, mut after) = (catalog.moment().await?.lifecycle, None);
        // The wall clock may have jumped, so servers must have run for about as long since then.
        let is_old = |born: u64| reading + LIFECYCLE_TICK_SECONDS >= born.saturating_add(expiry.as_secs());
        while let page @ [.., last] = &self.uploads.idle_uploads(since, after).await?[..] {
            after = Some(last.name);
            for upload in page.iter().filter(|upload| is_old(upload.attributes.born)) {
                let parts = self.uploads.parts(upload.name, 0, u32::MAX as usize).await?;
                if parts.iter().all(|part| is_old(part.blob.manifest.attributes.born))
                    && self
                        .collector
                        .reserve
                        .even_if_full(|| self.uploads.give_up(upload, since, self.collector.keep_until()))
                        .await?
                        .is_some()
                {
                    tracing::info!(id = %upload.id, upload = %upload.name, "an abandoned upload has expired");
                }
            }
        }
        Ok(())
    }
}
