//! Opening a catalog, and keeping connections to it.
//!
//! The driver's own pool waits without limit on a connection that a firewall has silently dropped,
//! and hides why a new one could not be made.

use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::any::AnyConnectOptions;
use sqlx::{AnyConnection, ConnectOptions, Connection, Executor};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};

use super::change::Writers;
use super::migrations::{self, migrator};
use super::{Catalog, CatalogAddress, CatalogError, Result, Shared, postgres, vet};
use crate::host::Host;

/// A connection to PostgreSQL that was idle for longer must answer a ping before it is used.
const TRUSTED_IDLENESS: Duration = Duration::from_millis(200);
const PING_TIMEOUT: Duration = Duration::from_secs(1);

const CONNECT_RETRY: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(super) struct Pool {
    /// There is at least one.
    attempts: Vec<AnyConnectOptions>,
    is_postgres: bool,
    /// How long a connection is tried for, which covers a quick restart of PostgreSQL.
    patience: Duration,
    turns: Semaphore,
    /// With the time of their last use, the latest last.
    idle: Mutex<Vec<(AnyConnection, Instant)>>,
}

/// A connection that is closed unless it is given back, since a call may have left it in any state.
pub(super) struct Lent<'a> {
    pool: &'a Pool,
    connection: AnyConnection,
    _turn: SemaphorePermit<'a>,
}

impl Lent<'_> {
    pub fn connection(&mut self) -> &mut AnyConnection {
        &mut self.connection
    }

    pub fn give_back(self) {
        self.pool.idle.lock().push((self.connection, Instant::now()));
    }
}

impl Pool {
    pub fn is_postgres(&self) -> bool {
        self.is_postgres
    }

    pub async fn lend(&self) -> Result<Lent<'_>> {
        let turn = self.turns.acquire().await.expect("the semaphore is never closed");
        let latest = self.idle.lock().pop();
        if let Some((mut connection, used)) = latest {
            let is_trusted = !self.is_postgres || used.elapsed() < TRUSTED_IDLENESS;
            if is_trusted || matches!(timeout(PING_TIMEOUT, connection.ping()).await, Ok(Ok(()))) {
                return Ok(Lent { pool: self, connection, _turn: turn });
            }
            // The others have been idle for longer still.
            self.forget_idle();
        }
        Ok(Lent { pool: self, connection: self.connect().await?, _turn: turn })
    }

    pub async fn connect(&self) -> Result<AnyConnection> {
        let started = Instant::now();
        loop {
            match self.connect_once().await {
                Err(_) if self.is_postgres && started.elapsed() < self.patience => sleep(CONNECT_RETRY).await,
                result => return result,
            }
        }
    }

    async fn connect_once(&self) -> Result<AnyConnection> {
        let mut connection = self.dial().await?;
        let setup = match self.is_postgres {
            true => "SET statement_timeout = '30s'; SET client_min_messages = warning".into(),
            false => format!(
                "PRAGMA busy_timeout = {}; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL",
                self.patience.as_millis().min(i32::MAX as u128)
            ),
        };
        connection.execute(sqlx::AssertSqlSafe(setup)).await?;
        Ok(connection)
    }

    async fn dial(&self) -> sqlx::Result<AnyConnection> {
        let first = AnyConnection::connect_with(&self.attempts[0]).await;
        let (Err(refusal), Some(other)) = (&first, self.attempts.get(1)) else { return first };
        if !postgres::calls_for_another_attempt(refusal) {
            return first;
        }
        // That the server has no TLS is the less telling of two failures.
        match AnyConnection::connect_with(other).await {
            Err(_) if !matches!(refusal, sqlx::Error::Tls(_)) => first,
            second => second,
        }
    }

    pub fn forget_idle(&self) {
        self.idle.lock().clear();
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        for (connection, _) in idle {
            _ = connection.close().await;
        }
    }
}

impl Catalog {
    /// Checks the database, and brings its schema up to date.
    pub async fn open(address: &CatalogAddress, time_limit: Duration, host: Arc<dyn Host>) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let is_postgres = matches!(address, CatalogAddress::Postgres(_));
        let mut attempts = Vec::new();
        for url in address.attempts().map_err(CatalogError::Unfit)? {
            attempts.push(AnyConnectOptions::from_str(&url)?.disable_statement_logging());
        }
        let pool = |connections: usize| Pool {
            attempts: attempts.clone(),
            is_postgres,
            patience: time_limit * 2 / 3,
            turns: Semaphore::new(connections),
            idle: Mutex::default(),
        };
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
            readers.idle.lock().push((first, Instant::now()));
        }
        let catalog = Self(Arc::new(Shared {
            readers,
            writers: Writers::new(pool(8)),
            host,
            timeout: time_limit,
            stamps: super::stamps::Stamps::new(),
            has_shown_damage: false.into(),
            has_failed_change: false.into(),
        }));
        if !is_vetted_now {
            catalog.vet_in_background(pool(1));
        }
        Ok(catalog)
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
