//! Keeping connections to a catalog.
//!
//! The driver's own pool waits without limit on a connection that a firewall has silently dropped,
//! and hides why a new one could not be made.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::{AnyConnection, Connection, Executor};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};

use super::Result;
use super::dial::Dialer;
use super::doubts::Doubts;
use super::postgres::Members;

/// A connection to PostgreSQL that was idle for longer must answer a ping before it is used.
const TRUSTED_IDLENESS: Duration = Duration::from_millis(200);
const PING_TIMEOUT: Duration = Duration::from_secs(1);
const CONNECT_RETRY: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(super) struct Pool {
    dialer: Dialer,
    /// How long a connection is tried for, which covers a quick restart of PostgreSQL.
    patience: Duration,
    doubts: Doubts,
    turns: Semaphore,
    /// The latest last.
    idle: Mutex<Vec<Idle>>,
}

#[derive(Debug)]
struct Idle {
    connection: AnyConnection,
    term: u64,
    used: Instant,
}

/// A connection that is closed unless it is given back, since a call may have left it in any state.
pub(super) struct Lent<'a> {
    pool: &'a Pool,
    connection: AnyConnection,
    term: u64,
    _turn: SemaphorePermit<'a>,
}

impl Lent<'_> {
    pub fn connection(&mut self) -> &mut AnyConnection {
        &mut self.connection
    }

    pub fn give_back(self) {
        self.pool.idle.lock().push(Idle {
            connection: self.connection,
            term: self.term,
            used: Instant::now(),
        });
    }
}

impl Pool {
    pub fn new(dialer: Dialer, patience: Duration, connections: usize, doubts: Doubts) -> Self {
        Self { dialer, patience, doubts, turns: Semaphore::new(connections), idle: Mutex::default() }
    }

    /// For SQLite, which has one term.
    pub fn keep(&self, connection: AnyConnection) {
        self.idle.lock().push(Idle { connection, term: 0, used: Instant::now() });
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.dialer, Dialer::Postgres(_))
    }

    pub fn hosts(&self) -> Option<&Members> {
        if let Dialer::Postgres(members) = &self.dialer { Some(members) } else { None }
    }

    pub async fn lend(&self) -> Result<Lent<'_>> {
        let turn = self.turns.acquire().await.expect("the semaphore is never closed");
        let term = self.dialer.term().await;
        let latest = std::iter::from_fn(|| self.idle.lock().pop()).find(|idle| idle.term == term);
        if let Some(Idle { mut connection, used, .. }) = latest {
            let is_trusted = !self.is_postgres() || used.elapsed() < TRUSTED_IDLENESS;
            if is_trusted || matches!(timeout(PING_TIMEOUT, connection.ping()).await, Ok(Ok(()))) {
                return Ok(Lent { pool: self, connection, term, _turn: turn });
            }
            // The others have been idle for longer still.
            self.forget_idle();
        }
        Ok(Lent { pool: self, connection: self.connect().await?, term, _turn: turn })
    }

    pub async fn connect(&self) -> Result<AnyConnection> {
        let started = Instant::now();
        loop {
            match self.connect_once().await {
                Err(_) if self.is_postgres() && started.elapsed() < self.patience => {
                    sleep(CONNECT_RETRY).await
                }
                result => return result,
            }
        }
    }

    pub async fn connect_once(&self) -> Result<AnyConnection> {
        let mut connection = self.dialer.dial().await?;
        let setup = match self.is_postgres() {
            true => "SET statement_timeout = '30s'; SET client_min_messages = warning".into(),
            false => format!(
                "PRAGMA busy_timeout = {}; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL",
                self.patience.as_millis().min(i32::MAX as u128)
            ),
        };
        connection.execute(sqlx::AssertSqlSafe(setup)).await?;
        if self.is_postgres() {
            self.doubts.raise();
        }
        Ok(connection)
    }

    pub fn forget_idle(&self) {
        self.idle.lock().clear();
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        for Idle { connection, .. } in idle {
            _ = connection.close().await;
        }
    }
}
