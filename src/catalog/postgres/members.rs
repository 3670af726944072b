//! Following the primary among several hosts. Others decide which it is.
//!
//! A primary that was cut off or frozen may not know that it has a successor, and would answer with old rows. But under
//! synchronous replication it can commit nothing more. So a host is believed only for a lease after a commit on it began,
//! and a new one only once any lease on its predecessor has run out.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use sqlx::{AnyConnection, Executor, Row};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use url::Url;
use utoipa::ToSchema;

use super::{Target, warn_of_ignored_parameters};
use crate::catalog::{CatalogError, Result};

const PULSE: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(4);

/// Whatever the database's defaults. A pulse that waits behind one that is stuck must not stay as a session.
const SETUP: &str = "SET statement_timeout = '3s'; SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') IN ('off', 'local')";

const ASK_ROLE: &str =
    "SELECT current_setting('transaction_read_only') = 'off', to_regclass('settings') IS NOT NULL";

const ASK_RECEIVER: &str = "SELECT pid FROM pg_stat_wal_receiver";

/// The row has the start of the server that wrote it last, and the time of that one's first pulse.
const COMMIT_PULSE: &str = "
    INSERT INTO settings (name, value) VALUES ('primary', extract(epoch FROM pg_postmaster_start_time()) || ' 0')
    ON CONFLICT (name) DO UPDATE SET value = CASE
        WHEN split_part(settings.value, ' ', 1) = split_part(excluded.value, ' ', 1) THEN settings.value
        ELSE split_part(excluded.value, ' ', 1) || ' ' || extract(epoch FROM clock_timestamp()) END
    RETURNING CAST(abs(extract(epoch FROM clock_timestamp()) - CAST(split_part(value, ' ', 2) AS NUMERIC)) AS FLOAT8)";

/// One host of the catalog.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = CatalogMember)]
pub struct Member {
    pub host: String,
    pub role: MemberRole,
    /// Why it is down, if it is.
    pub problem: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum MemberRole {
    Primary,
    Standby,
    Down,
}

/// The hosts of one catalog. A single one is taken at its word.
pub struct Members {
    targets: Vec<Arc<Target>>,
    view: watch::Sender<View>,
}

struct View {
    members: Vec<Member>,
    /// The latest primary, how many there have been, and when its lease ends.
    primary: usize,
    term: u64,
    lease_end: Instant,
}

impl View {
    fn has_primary(&self) -> bool {
        self.members.is_empty() || Instant::now() < self.lease_end
    }
}

pub struct Primary {
    pub target: Arc<Target>,
    pub term: u64,
}

/// What a host has just shown itself to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    Standby,
    /// It is read-only, and follows nobody.
    Adrift,
    /// It takes changes, but its predecessor may still be believed.
    Successor,
    Primary,
}

impl Members {
    /// The watching ends when the result is dropped.
    pub fn follow(urls: &[Url]) -> Result<Arc<Self>> {
        urls.iter().take(1).for_each(warn_of_ignored_parameters);
        let target = |url| Target::new(url).map(Arc::new).map_err(CatalogError::Unfit);
        let targets = urls.iter().map(target).collect::<Result<Vec<_>>>()?;
        let unknown = |target: &Arc<Target>| Member {
            host: format!("{}:{}", target.host, target.port),
            role: MemberRole::Down,
            problem: Some("it has not answered yet".into()),
        };
        let watched = if targets.len() > 1 { targets.clone() } else { Vec::new() };
        let view = View {
            members: watched.iter().map(unknown).collect(),
            primary: 0,
            term: 0,
            lease_end: Instant::now(),
        };
        let members = Arc::new(Self { targets, view: watch::Sender::new(view) });
        for (number, target) in watched.into_iter().enumerate() {
            tokio::spawn(keep_watch(Arc::downgrade(&members), number, target));
        }
        Ok(members)
    }

    pub fn list(&self) -> Vec<Member> {
        self.view.borrow().members.clone()
    }

    /// Waits for as long as there is none.
    pub async fn primary(&self) -> Primary {
        let mut views = self.view.subscribe();
        let view = views.wait_for(View::has_primary).await;
        let View { primary, term, .. } = *view.expect("this has the sender");
        Primary { target: self.targets[primary].clone(), term }
    }

    /// Fails if none is the primary by then.
    pub async fn await_first_primary(&self, patience: Duration) -> Result<()> {
        _ = timeout(patience, self.primary()).await;
        self.lack_of_primary().map_or(Ok(()), Err)
    }

    /// Says what each host does, if none is believed now.
    pub fn lack_of_primary(&self) -> Option<CatalogError> {
        let describe = |Member { host, role, problem }: &Member| match (role, problem) {
            (_, Some(problem)) => format!("{host}: {problem}"),
            (MemberRole::Primary, None) => format!("{host} has not yet shown that it is"),
            (_, None) => format!("{host} is a standby"),
        };
        let view = self.view.borrow();
        let roles = Vec::from_iter(view.members.iter().map(describe));
        (!view.has_primary()).then(|| CatalogError::NoPrimary(roles.join("; ")))
    }

    fn note(&self, number: usize, asked: Instant, finding: std::result::Result<Finding, String>) {
        self.view.send_modify(|view| {
            let role = match finding {
                Ok(Finding::Standby) => MemberRole::Standby,
                Ok(Finding::Successor | Finding::Primary) => MemberRole::Primary,
                Ok(Finding::Adrift) | Err(_) => MemberRole::Down,
            };
            let member = &mut view.members[number];
            if finding == Ok(Finding::Primary) && (view.primary == number || view.lease_end <= Instant::now())
            {
                if view.primary != number && view.term > 0 {
                    tracing::info!(host = member.host, "the catalog has a new primary");
                }
                view.term += u64::from(view.primary != number || view.term == 0);
                (view.primary, view.lease_end) = (number, asked + LEASE);
            } else if view.primary == number && finding.is_ok() {
                view.lease_end = asked;
            }
            let adrift = || "it is a standby that follows no primary".into();
            (member.role, member.problem) = (role, finding.err().or((role == MemberRole::Down).then(adrift)));
        });
    }
}

async fn keep_watch(members: Weak<Members>, number: usize, target: Arc<Target>) {
    let mut connection = None;
    loop {
        let asked = Instant::now();
        let finding = match timeout(LEASE, examine(&target, &mut connection)).await {
            Ok(finding) => finding.map_err(|error| error.to_string()),
            Err(_) => Err("it does not answer, or no standby confirms its commits".into()),
        };
        let Some(members) = members.upgrade() else { return };
        members.note(number, asked, finding);
        drop(members);
        sleep(PULSE.saturating_sub(asked.elapsed())).await;
    }
}

/// The connection is kept only if all goes well.
async fn examine(target: &Arc<Target>, kept: &mut Option<AnyConnection>) -> sqlx::Result<Finding> {
    let mut connection = match kept.take() {
        Some(connection) => connection,
        None => {
            let mut connection = target.dial().await?;
            connection.execute(SETUP).await?;
            connection
        }
    };
    let role = sqlx::query(ASK_ROLE).fetch_one(&mut connection).await?;
    let finding = match (role.try_get(0)?, role.try_get(1)?) {
        (false, _) if sqlx::query(ASK_RECEIVER).fetch_all(&mut connection).await?.is_empty() => {
            Finding::Adrift
        }
        (false, _) => Finding::Standby,
        // A database without tables has no old rows.
        (true, false) => Finding::Primary,
        (true, true) => {
            // All of the answer is awaited, since its rows come before the commit.
            let reign: Vec<f64> = sqlx::query_scalar(COMMIT_PULSE).fetch_all(&mut connection).await?;
            if reign.iter().any(|&seconds| seconds >= LEASE.as_secs_f64()) {
                Finding::Primary
            } else {
                Finding::Successor
            }
        }
    };
    *kept = Some(connection);
    Ok(finding)
}
