//! Transactions that change the catalog.
//!
//! PostgreSQL shares one sync among concurrent commits by itself. SQLite has a single writer, so
//! there the changes that wait at one time share a transaction: each makes its statements and goes
//! to the back of the queue, and the first to come round again commits for all.
//!
//! The futures are boxed, because every change would otherwise be compiled with a copy of each.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Connection, Executor};
use tokio::sync::{Mutex, MutexGuard};

use super::error::{CatalogError, Result};
use super::outgoing::Outgoing;
use super::pool::{Lent, Pool};
use super::{Catalog, Query};

/// Whatever the database's defaults, and whichever session a pooler lends: the isolation that
/// compare-and-swap needs, a durable commit, and no locks held for long by a front end that froze.
macro_rules! begin_postgres {
    ($rest:literal) => {
        concat!(
            "BEGIN ISOLATION LEVEL READ COMMITTED;
             SET LOCAL statement_timeout = '30s'; SET LOCAL idle_in_transaction_session_timeout = '4s';
             SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';",
            $rest
        )
    };
}

/// All changes share one lock, which one that must run alone takes for itself. That holds up the others while
/// it waits, and so it does not wait long.
const BEGIN_BESIDE_OTHERS: &str = begin_postgres!("SELECT 1 FROM pg_advisory_xact_lock_shared(-1)");
const BEGIN_ALONE: &str =
    begin_postgres!("SET LOCAL lock_timeout = '2s'; SELECT 1 FROM pg_advisory_xact_lock(-1)");

/// A replay takes as long as the log is. The planner knows nothing of the rows that it adds, and would read them
/// all for each statement.
const BEGIN_REPLAY: &str = begin_postgres!(
    "SELECT 1 FROM pg_advisory_xact_lock(-1); SET LOCAL statement_timeout = 0; SET LOCAL jit = off;
     SET LOCAL idle_in_transaction_session_timeout = '10min'; SET LOCAL plan_cache_mode = force_custom_plan;
     SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off"
);

/// Taking the lock at once lets SQLite wait for it. On the first write it would fail instead.
const BEGIN_SQLITE: &str = "BEGIN IMMEDIATE";

#[derive(Debug)]
pub(super) struct Writers {
    pool: Pool,
    single: Mutex<Single>,
    /// How many calls have timed out, and how many of those are known to have ended since.
    abandoned: AtomicU64,
    ended: AtomicU64,
}

#[derive(Debug, Default)]
struct Single {
    connection: Option<AnyConnection>,
    /// While a transaction is open: where its members will find how it ended.
    ending: Option<Ending>,
}

type Ending = Arc<OnceLock<Result<()>>>;

/// Dropping it rolls back, and on SQLite fails the changes that share its transaction. So a change
/// that decides to do nothing commits all the same.
pub(super) struct Change<'a> {
    pub catalog: &'a Catalog,
    pub outgoing: Outgoing,
    writer: Writer<'a>,
}

enum Writer<'a> {
    Own(Lent<'a>),
    /// It only reads.
    Snapshot(Lent<'a>),
    Joined(Turn<'a>),
}

/// One member's use of the shared transaction.
struct Turn<'a> {
    single: MutexGuard<'a, Single>,
    is_done: bool,
}

impl Writers {
    pub fn new(pool: Pool) -> Self {
        Self { pool, single: Mutex::default(), abandoned: 0.into(), ended: 0.into() }
    }

    pub fn note_abandoned(&self) {
        self.abandoned.fetch_add(1, Ordering::SeqCst);
    }

    pub async fn close(&self) {
        self.pool.close().await;
        let connection = self.single.lock().await.connection.take();
        if let Some(connection) = connection {
            _ = connection.close().await;
        }
    }

    async fn turn(&self) -> Turn<'_> {
        Turn { single: self.single.lock().await, is_done: false }
    }
}

impl Catalog {
    /// Whether rows change only while a call of this process to change them runs. Only then may they
    /// be cached. SQLite goes on with a commit whose caller has given up, and that may yet succeed.
    pub fn is_at_rest(&self) -> bool {
        let writers = &self.0.writers;
        !self.is_shared() && writers.ended.load(Ordering::SeqCst) == writers.abandoned.load(Ordering::SeqCst)
    }

    /// Waits for the commits that were given up on.
    pub async fn come_to_rest(&self) -> Result<()> {
        if self.is_shared() || self.is_at_rest() {
            return Ok(());
        }
        self.in_time(async { self.begin().await?.commit(()).await }).await
    }

    /// Lets SQLite write over its log from the start, which takes no new space.
    pub async fn recycle_log(&self) -> Result<()> {
        if self.is_shared() {
            return Ok(());
        }
        self.in_time(async {
            loop {
                // With the turn and no transaction open, this process writes nothing meanwhile.
                let single = self.0.writers.single.lock().await;
                if single.ending.is_none() {
                    return self.fetch(sqlx::query("PRAGMA wal_checkpoint(RESTART)")).await.map(drop);
                }
                drop(single);
                self.begin().await?.commit(()).await?;
            }
        })
        .await
    }

    pub(super) fn begin(&self) -> BoxFuture<'_, Result<Change<'_>>> {
        Box::pin(self.begin_or_join(BEGIN_BESIDE_OTHERS))
    }

    /// Every change that began before has ended by the time that this one commits.
    pub(super) fn begin_alone(&self) -> BoxFuture<'_, Result<Change<'_>>> {
        Box::pin(self.begin_or_join(BEGIN_ALONE))
    }

    /// The same without a time limit.
    pub(super) fn begin_replaying(&self) -> BoxFuture<'_, Result<Change<'_>>> {
        Box::pin(self.begin_or_join(BEGIN_REPLAY))
    }

    /// It reads the catalog as of one moment, and holds up nobody.
    pub(super) async fn begin_snapshot(&self) -> Result<Change<'_>> {
        let mut lent = self.lend(&self.0.readers).await?;
        let begin =
            if self.is_shared() { "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" } else { "BEGIN" };
        lent.connection().execute(begin).await?;
        Ok(self.change(Writer::Snapshot(lent)))
    }

    fn change<'a>(&'a self, writer: Writer<'a>) -> Change<'a> {
        Change { catalog: self, outgoing: Outgoing::default(), writer }
    }

    async fn begin_or_join(&self, on_postgres: &'static str) -> Result<Change<'_>> {
        let writers = &self.0.writers;
        if self.is_shared() {
            let mut lent = self.lend(&writers.pool).await?;
            lent.connection().execute(on_postgres).await?;
            return Ok(self.change(Writer::Own(lent)));
        }
        self.await_trust().await;
        let mut turn = writers.turn().await;
        if turn.single.connection.is_none() {
            turn.single.connection = Some(writers.pool.connect().await?);
        }
        if turn.single.ending.is_none() {
            let abandoned = writers.abandoned.load(Ordering::SeqCst);
            turn.connection().execute(BEGIN_SQLITE).await?;
            // This transaction has the one lock, so all earlier ones are over.
            writers.ended.fetch_max(abandoned, Ordering::SeqCst);
            turn.single.ending = Some(Ending::default());
        }
        Ok(self.change(Writer::Joined(turn)))
    }

    async fn commit_on(&self, connection: &mut AnyConnection) -> Result<()> {
        self.0.host.around_commit().map_err(sqlx::Error::Io)?;
        connection.execute("COMMIT").await?;
        self.0.has_failed_change.store(false, Ordering::Relaxed);
        Ok(self.0.host.around_commit().map_err(sqlx::Error::Io)?)
    }
}

impl Change<'_> {
    /// Whether other changes run beside this one, so that rows must be locked.
    pub fn is_shared(&self) -> bool {
        self.catalog.is_shared()
    }

    pub fn now(&self) -> i64 {
        self.catalog.now()
    }

    pub fn since_1970(&self) -> std::time::Duration {
        self.catalog.0.host.since_1970()
    }

    pub fn fetch<'q>(&'q mut self, query: Query<'q>) -> BoxFuture<'q, Result<Vec<AnyRow>>> {
        Box::pin(async move {
            let rows = query.fetch_all(self.connection()).await;
            self.noted(rows)
        })
    }

    /// Says whether the statement touched a row.
    pub fn execute<'q>(&'q mut self, query: Query<'q>) -> BoxFuture<'q, Result<bool>> {
        Box::pin(async move {
            let done = query.execute(self.connection()).await;
            Ok(self.noted(done)?.rows_affected() > 0)
        })
    }

    /// Runs several statements that have no parameters.
    pub fn run(&mut self, statements: &'static str) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let done = self.connection().execute(statements).await;
            self.noted(done).map(drop)
        })
    }

    /// Returns `outcome` once the change is durable.
    pub async fn commit<T>(self, outcome: T) -> Result<T> {
        let committing: BoxFuture<'_, _> = Box::pin(self.finish());
        committing.await.map(|()| outcome)
    }

    async fn finish(mut self) -> Result<()> {
        self.fill_outbox().await?;
        match self.writer {
            Writer::Snapshot(mut lent) => {
                lent.connection().execute("COMMIT").await?;
                lent.give_back();
            }
            Writer::Own(mut lent) => {
                self.catalog.commit_on(lent.connection()).await?;
                lent.give_back();
            }
            Writer::Joined(mut turn) => {
                let ending = turn.single.ending.clone().expect("a change has its transaction");
                turn.is_done = true;
                drop(turn);
                let mut turn = self.catalog.0.writers.turn().await;
                if ending.get().is_none() {
                    let result = self.catalog.commit_on(turn.connection()).await;
                    turn.end(result);
                }
                turn.is_done = true;
                ending.get().expect("the transaction has ended").clone()?;
            }
        }
        Ok(())
    }

    fn connection(&mut self) -> &mut AnyConnection {
        match &mut self.writer {
            Writer::Own(lent) | Writer::Snapshot(lent) => lent.connection(),
            Writer::Joined(turn) => turn.connection(),
        }
    }

    /// The other members fail for the same reason, so that they too can act on a full disk.
    fn noted<T>(&mut self, result: sqlx::Result<T>) -> Result<T> {
        let result = result.map_err(CatalogError::from);
        if let (Err(error), Writer::Joined(turn)) = (&result, &mut self.writer) {
            turn.end(Err(error.clone()));
        }
        result
    }
}

impl Turn<'_> {
    fn connection(&mut self) -> &mut AnyConnection {
        self.single.connection.as_mut().expect("a change that failed makes no further statement")
    }

    fn end(&mut self, result: Result<()>) {
        if result.is_err() {
            self.single.connection = None;
        }
        if let Some(ending) = self.single.ending.take() {
            ending.get_or_init(|| result);
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if !self.is_done {
            self.end(Err(CatalogError::BrokenOff));
        }
    }
}
