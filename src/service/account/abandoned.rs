//! Ending the uploads in parts that nobody has come back to.

use std::time::Duration;

use super::Accounting;
use crate::service::Result;

impl Accounting {
    /// To be called right after a survey: an upload may look idle only because the catalog has lost
    /// its completion, and then the survey has found its index on the devices.
    pub(in crate::service) async fn expire_uploads(&self, expiry: Duration) -> Result<()> {
        let catalog = &self.blobs.catalog;
        let are_all_online = self.blobs.devices.health().iter().all(|health| !health.is_missed());
        if !are_all_online || self.summary().await?.catalog_behind {
            return Ok(());
        }
        let since = catalog.now() - expiry.as_secs() as i64;
        while let page @ [_, ..] = &catalog.idle_uploads(since).await?[..] {
            for upload in page {
                if self.collector.give_up(upload, since).await? {
                    tracing::info!(id = %upload.id, upload = %upload.name, "an abandoned upload has expired");
                }
            }
        }
        Ok(())
    }
}
