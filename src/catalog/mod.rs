//! The catalog: name, version, extent, blob, shard. The files in `migrations` explain the tables.
//!
//! The same SQL runs on SQLite and PostgreSQL. Every change of a name passes [`gate`], so that
//! front ends which share a catalog need no other coordination.
//!
//! Fault model: a transaction is atomic and durable, but the caller may never learn that it
//! committed, and an operator may put an older catalog in this one's place. So no shard is deleted
//! for want of a row, only because the [`log`] says that it is retired, or the [`horizon`] has passed it.

mod address;
mod adopt;
mod backup;
mod blobs;
mod change;
mod clocks;
#[cfg(test)]
mod conformance;
mod connect;
mod dial;
mod doubts;
mod error;
mod facts;
mod faults;
mod front_ends;
mod gate;
mod hash_cache;
mod horizon;
mod ledger;
mod listing;
mod log;
mod lookups;
mod messages;
mod migrations;
mod model;
mod moves;
mod outgoing;
mod packs;
mod pool;
mod postgres;
mod profiles;
mod request;
mod retired;
mod round;
mod rows;
mod settings;
mod stamps;
mod strays;
mod tables;
mod tallies;
mod trust;
mod upkeep;
mod uploads;
mod usage;
mod vertex_hashes;
mod vet;
mod waste;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use address::CatalogAddress;
pub use adopt::Ground;
pub use clocks::Clock;
pub use error::CatalogError;
use error::Result;
use futures_util::future::{BoxFuture, OptionFuture};
pub use listing::{Among, ListedVersion, Summary, end_of_prefix};
pub use log::{Checkpoint, LogSize, LogState, Receipt, Record, Replayed, SegmentContents, Shipment};
pub use model::{
    BlobEntry, BlobProfile, BlobRow, BlobState, Damage, Entry, ExtentEntry, Fact, Finding, Head, HeldHashes,
    NewBlob, PendingUpload, Stray, StrayReason, Which,
};
pub use moves::Unfinished;
pub use packs::{Candidate, Entrant, Tenant};
pub use postgres::{Member, MemberRole};
pub use request::{
    Announced, Announcement, Assembly, Changed, Condition, Denial, Edit, Effect, NameChange, Outcome, Terms,
    Writer,
};
pub use retired::Release;
pub use settings::SURVEY_DUE;
use sqlx::any::{AnyArguments, AnyRow};
use sqlx::{Any, Row};
pub use stamps::Stamp;
pub use tables::{
    BlobTable, FactTable, FaultTable, FrontEndTable, LogTable, NameTable, PackTable, SurveyTable, UploadTable,
};
pub use tallies::Tally;
pub use upkeep::Chore;
pub use uploads::{Arrival, PartPlace, StagedPart, Staging};

use crate::host::Host;
pub use crate::name::VersionId;

type Query<'a> = sqlx::query::Query<'a, Any, AnyArguments>;

/// A cheap handle, from which those of [`tables`] are made. Every call ends within the time-out that it was
/// opened with. The flag says whether it waits until it has [`trust`].
#[derive(Debug, Clone)]
pub struct Catalog(Arc<Shared>, bool);

#[derive(Debug)]
struct Shared {
    readers: pool::Pool,
    writers: change::Writers,
    host: Arc<dyn Host>,
    timeout: Duration,
    stamps: stamps::Stamps,
    hash_cache: hash_cache::HashCache,
    lookups: lookups::Lookups,
    doubts: doubts::Doubts,
    has_shown_damage: AtomicBool,
    has_failed_change: AtomicBool,
}

impl Catalog {
    /// Whether other processes may use the catalog too.
    pub fn is_shared(&self) -> bool {
        self.0.readers.is_postgres()
    }

    /// Seconds since 1970.
    pub fn now(&self) -> i64 {
        self.0.host.since_1970().as_secs() as i64
    }

    /// Fails unless the catalog answers, is sound as far as is known, and takes changes.
    pub async fn check(&self) -> Result<()> {
        if self.0.has_shown_damage.load(Ordering::Relaxed) {
            return Err(CatalogError::Damaged("the database reported corruption".into()));
        }
        if self.0.has_failed_change.load(Ordering::Relaxed) {
            return self.set("last_check", &self.now().to_string()).await;
        }
        if !self.is_shared() {
            return self.fetch(sqlx::query("SELECT name FROM settings LIMIT 1")).await.map(drop);
        }
        let answer = self.fetch(sqlx::query("SELECT current_setting('transaction_read_only')")).await?;
        if answer.iter().any(|row| row.try_get::<&str, _>(0).is_ok_and(|mode| mode == "on")) {
            // After a fail-over, the same address may lead to the new primary.
            self.0.readers.forget_idle();
            return Err(CatalogError::ReadOnly);
        }
        Ok(())
    }

    pub async fn close(&self) {
        let both = async {
            self.0.readers.close().await;
            self.0.writers.close().await;
        };
        _ = tokio::time::timeout(Duration::from_millis(500), both).await;
    }

    async fn fetch(&self, query: Query<'_>) -> Result<Vec<AnyRow>> {
        self.in_time(async {
            let mut lent = self.lend(&self.0.readers).await?;
            let rows = query.fetch_all(lent.connection()).await?;
            lent.give_back();
            Ok(rows)
        })
        .await
    }

    /// Makes a change of one statement, and says whether it touched a row.
    async fn execute(&self, query: Query<'_>) -> Result<bool> {
        self.in_time(async {
            let mut change = self.begin().await?;
            let has_changed = change.execute(query).await?;
            change.commit(has_changed).await
        })
        .await
    }

    /// The call is boxed, so that its large state is not part of every caller's.
    fn in_time<'a, T: Send + 'a>(
        &'a self,
        call: impl Future<Output = Result<T>> + Send + 'a,
    ) -> impl Future<Output = Result<T>> + Send + 'a {
        self.boxed_in_time(Box::pin(call))
    }

    async fn boxed_in_time<T>(&self, call: BoxFuture<'_, Result<T>>) -> Result<T> {
        OptionFuture::from(self.0.host.interlude()).await;
        let timed_out = Err(CatalogError::TimedOut(self.0.timeout));
        let result = tokio::time::timeout(self.0.timeout, call).await.unwrap_or(timed_out);
        if matches!(result, Err(CatalogError::TimedOut(_))) && self.is_held_up() {
            self.0.writers.note_abandoned();
            return Err(CatalogError::CatchingUp);
        }
        match &result {
            Err(CatalogError::TimedOut(_)) => self.0.writers.note_abandoned(),
            Err(error) if error.is_corruption() => self.0.has_shown_damage.store(true, Ordering::Relaxed),
            Err(error) if error.is_refusal_to_write() => {
                self.0.has_failed_change.store(true, Ordering::Relaxed)
            }
            _ => {}
        }
        OptionFuture::from(self.0.host.interlude()).await;
        result
    }
}
