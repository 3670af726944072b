//! Keeping everybody off a catalog that may have gone back, until it has been compared with the devices.
//!
//! Any new connection to PostgreSQL raises a doubt, since it may lead to a standby that was promoted.

use super::Catalog;
use super::doubts::{Counts, Doubt};
use super::error::{CatalogError, Result};
use super::pool::{Lent, Pool};
use super::rows::parsed;
use super::settings::SURVEY_DUE;

impl Catalog {
    pub fn doubt(&self) {
        self.0.doubts.raise();
        self.void_stamps();
    }

    /// A handle that no doubt holds up, for whoever dispels them.
    pub fn unguarded(&self) -> Self {
        Self(self.0.clone(), false)
    }

    /// From now on, the caller must dispel each doubt.
    pub fn heed_doubts(&self) {
        self.0.doubts.0.send_modify(|counts| counts.are_heeded = true);
    }

    pub async fn next_doubt(&self) -> Doubt {
        let mut counts = self.0.doubts.0.subscribe();
        let counts = counts.wait_for(|counts| counts.raised > counts.dispelled).await;
        Doubt(counts.expect("the catalog has the sender").raised)
    }

    pub fn dispel(&self, doubt: Doubt) {
        self.0.doubts.0.send_modify(|counts| counts.dispelled = doubt.0);
    }

    /// Makes a survey due if a standby has been promoted, which may lack plain writes that no segment has either,
    /// unless replication is synchronous. One that has not been promoted is refused.
    pub async fn note_timeline(&self) -> Result<()> {
        if !self.is_shared() {
            return Ok(());
        }
        // Its promotion ends no connection, so the doubt must last until then.
        if !self.fetch(sqlx::query("SELECT 1 WHERE pg_is_in_recovery()")).await?.is_empty() {
            // The same address may soon lead to another server.
            self.0.readers.forget_idle();
            return Err(CatalogError::ReadOnly);
        }
        // A hosted database may not tell. An error would cost the connection, and so raise a doubt.
        let may_tell = sqlx::query(
            "SELECT 1 WHERE has_function_privilege('pg_current_wal_insert_lsn()', 'execute')
             AND has_function_privilege('pg_walfile_name(pg_lsn)', 'execute')",
        );
        if self.fetch(may_tell).await?.is_empty() {
            return Ok(());
        }
        let select =
            sqlx::query("SELECT substr(pg_walfile_name(pg_current_wal_insert_lsn()), 1, 8) AS timeline");
        let timeline: String = parsed(&self.fetch(select).await?[0], "timeline")?;
        let before = self.settings().await?.remove("timeline");
        if before.as_ref() != Some(&timeline) {
            let is_lagging = sqlx::query("SELECT 1 WHERE current_setting('synchronous_standby_names') = ''");
            if before.is_some() && !self.fetch(is_lagging).await?.is_empty() {
                self.set(SURVEY_DUE, "true").await?;
            }
            self.set("timeline", &timeline).await?;
        }
        Ok(())
    }

    pub(super) fn is_held_up(&self) -> bool {
        self.1 && !self.0.doubts.0.borrow().is_trusted()
    }

    pub(super) async fn await_trust(&self) {
        if self.is_held_up() {
            _ = self.0.doubts.0.subscribe().wait_for(Counts::is_trusted).await;
        }
    }

    /// Nobody waits with a connection in hand, since dispelling a doubt takes one.
    pub(super) async fn lend<'a>(&self, pool: &'a Pool) -> Result<Lent<'a>> {
        loop {
            self.await_trust().await;
            let lent = pool.lend().await?;
            if !self.is_held_up() {
                return Ok(lent);
            }
            lent.give_back();
        }
    }
}
