//! Opening a catalog.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::timeout;

use super::change::Writers;
use super::dial::Dialer;
use super::doubts::Doubts;
use super::migrations::{self, migrator};
use super::pool::Pool;
use super::postgres::Members;
use super::{Catalog, CatalogAddress, CatalogError, Member, Result, Shared, vet};
use crate::host::Host;

impl Catalog {
    /// Checks the database, and brings its schema up to date.
    pub async fn open(address: &CatalogAddress, time_limit: Duration, host: Arc<dyn Host>) -> Result<Self> {
        let is_postgres = matches!(address, CatalogAddress::Postgres(_));
        let dialer = Dialer::new(address)?;
        if let Dialer::Postgres(members) = &dialer {
            members.await_first_primary(time_limit).await?;
        }
        let doubts = Doubts::default();
        let pool =
            |connections: usize| Pool::new(dialer.clone(), time_limit * 2 / 3, connections, doubts.clone());
        let readers = pool(if is_postgres { 8 } else { 4 });
        let first = timeout(time_limit, readers.connect_once()).await;
        let mut first = first.map_err(|_| CatalogError::TimedOut(time_limit))??;
        let migrator = migrator(if is_postgres { migrations::POSTGRES } else { migrations::SQLITE });
        let latest = migrator.iter().map(|migration| migration.version).max().unwrap_or(0);
        let is_vetted_now = is_postgres || vet::is_due_before_use(&mut first, latest).await?;
        // Before a migration these take as long as the catalog is large, and so have no time limit.
        if is_postgres {
            vet::postgres(&mut first).await?
        } else if is_vetted_now {
            vet::sqlite(&mut first).await?
        }
        migrator
            .run_direct(None, &mut first, false)
            .await
            .map_err(|error| sqlx::Error::Migrate(error.into()))?;
        if !is_postgres {
            readers.keep(first);
        }
        let catalog = Self(
            Arc::new(Shared {
                readers,
                writers: Writers::new(pool(8)),
                host,
                timeout: time_limit,
                stamps: super::stamps::Stamps::new(),
                hash_cache: Default::default(),
                lookups: Default::default(),
                doubts: doubts.clone(),
                has_shown_damage: false.into(),
                has_failed_change: false.into(),
            }),
            true,
        );
        if !is_vetted_now {
            catalog.vet_in_background(pool(1));
        }
        Ok(catalog)
    }

    /// Each host of a catalog that has several, as it last answered.
    pub fn members(&self) -> Vec<Member> {
        self.0.readers.hosts().map(Members::list).unwrap_or_default()
    }

    pub fn lack_of_primary(&self) -> Option<CatalogError> {
        self.0.readers.hosts()?.lack_of_primary()
    }

    /// Until it ends, damage is noticed only by the queries that meet it.
    fn vet_in_background(&self, pool: Pool) {
        let shared = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            let verdict = async { vet::sqlite(&mut pool.connect().await?).await };
            match (verdict.await, shared.upgrade()) {
                (Err(error), Some(shared)) if error.is_damage() => {
                    shared.has_shown_damage.store(true, Ordering::Relaxed);
                    tracing::error!(%error, "the catalog failed its check");
                }
                (Err(error), _) => tracing::warn!(%error, "the catalog could not be checked"),
                (Ok(()), _) => tracing::info!("the catalog passed its check"),
            }
        });
    }
}
