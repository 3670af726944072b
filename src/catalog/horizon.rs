//! Telling a late shard from a write that the catalog has lost, without remembering every blob that has ended.
//!
//! Each blob bears the epoch of its announcement. A survey that has seen every device moves the horizon up to the
//! epoch in which it began. From then on the log lists all earlier blobs that matter, and any other is garbage.

use super::SurveyTable;
use super::change::Change;
use super::error::Result;
use super::rows::number;
use super::settings::number_setting;

/// The most collected blobs that one transaction forgets.
const FORGOTTEN_AT_ONCE: i64 = 10_000;

const READ: &str =
    concat!("SELECT ", number_setting!("epoch"), " AS epoch, ", number_setting!("horizon"), " AS horizon");

impl SurveyTable {
    pub async fn horizon(&self) -> Result<u64> {
        number(&self.fetch(sqlx::query(READ)).await?[0], "horizon")
    }

    /// To be called before a survey lists the devices. Every blob of an epoch before the one that it returns has
    /// been announced. Unless the catalog `may_have_gone_back`, the epoch stands while there is nothing to
    /// forget, so that an idle store writes nothing.
    pub async fn begin_epoch(&self, may_have_gone_back: bool) -> Result<u64> {
        let row = self.fetch(sqlx::query(READ)).await?.remove(0);
        let (epoch, horizon) = (number(&row, "epoch")?, number(&row, "horizon")?);
        let collected =
            sqlx::query("SELECT 1 FROM blobs WHERE state <> 'live' AND state = 'collected' LIMIT 1");
        if epoch > horizon || epoch > 0 && !may_have_gone_back && self.fetch(collected).await?.is_empty() {
            return Ok(epoch);
        }
        let moved = self.in_time(async {
            let mut change = if epoch == 0 { self.begin().await? } else { self.begin_alone().await? };
            // The first comes from the clock, so that it lies beyond those of a log that was given up.
            let next = if epoch == 0 { self.now().max(1) as u64 } else { epoch + 1 };
            let next = next.max(change.epochs().await?.0);
            change.set("epoch", &next.to_string()).await?;
            change.commit(next).await
        });
        // If a stalled change is in the way, the next survey will do.
        moved.await.or_else(|error| if epoch > 0 { Ok(epoch) } else { Err(error) })
    }

    /// To be called when such a survey has accounted for every shard on every device.
    pub async fn move_horizon(&self, epoch: u64) -> Result<()> {
        if self.horizon().await? < epoch {
            self.in_time(async {
                let mut change = self.begin().await?;
                // Its writer could still be answered before the log has it.
                let open = sqlx::query(
                    "SELECT 1 FROM blobs WHERE state <> 'live' AND state = 'writing' AND epoch < $1 AND kind <> 'segment' LIMIT 1",
                );
                let (current, horizon) = change.epochs().await?;
                if (horizon + 1..=current).contains(&epoch) && change.fetch(open.bind(epoch as i64)).await?.is_empty() {
                    change.set("horizon", &epoch.to_string()).await?;
                }
                change.commit(()).await
            })
            .await?;
        }
        macro_rules! forgettable {
            () => {
                concat!(
                    "SELECT version FROM blobs WHERE state <> 'live' AND state = 'collected' AND epoch < ",
                    number_setting!("horizon"),
                    " LIMIT $1"
                )
            };
        }
        while !self.fetch(sqlx::query(forgettable!()).bind(1i64)).await?.is_empty() {
            let forget =
                concat!("DELETE FROM blobs WHERE version IN (", forgettable!(), ") AND state = 'collected'");
            self.execute(sqlx::query(forget).bind(FORGOTTEN_AT_ONCE)).await?;
        }
        Ok(())
    }
}

impl Change<'_> {
    /// The epoch and the horizon.
    pub(super) async fn epochs(&mut self) -> Result<(u64, u64)> {
        let row = self.fetch(sqlx::query(READ)).await?.remove(0);
        Ok((number(&row, "epoch")?, number(&row, "horizon")?))
    }

    /// After a replay. The epoch is not in the log, but is at most one ahead of the horizon once there is that.
    pub(super) async fn resume_epochs(&mut self, of_head: u64) -> Result<()> {
        let (epoch, horizon) = self.epochs().await?;
        let epoch = epoch.max(horizon + 1).max(of_head);
        self.set("epoch", &epoch.to_string()).await?;
        let update = sqlx::query("UPDATE blobs SET epoch = $1 WHERE state <> 'live' AND state = 'collected'");
        self.execute(update.bind(epoch as i64)).await.map(drop)
    }
}
