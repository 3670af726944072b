//! Running the background workers, starting one again when it fails or panics, and showing how each fares.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use utoipa::ToSchema;

use super::Result;

/// A worker that failed, most likely because the catalog is away, rests this long.
pub(super) const RETRY_DELAY: Duration = Duration::from_secs(2);

/// One of the server's recurring jobs.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Worker {
    pub name: String,
    /// How many rounds it has finished since the server started.
    pub rounds: u64,
    /// How many have ended in an error, and how many in a panic, which is a fault of Tannery's.
    pub failures: u64,
    pub panics: u64,
    /// Why its latest round failed, if it did.
    pub problem: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Supervisor(Mutex<BTreeMap<&'static str, Worker>>);

impl Supervisor {
    /// Runs one round after another, until the set is dropped.
    pub fn employ(
        self: &Arc<Self>,
        set: &mut JoinSet<()>,
        name: &'static str,
        round: Box<dyn Fn() -> BoxFuture<'static, Result<()>> + Send>,
    ) {
        self.0.lock().insert(name, Worker { name: name.into(), ..Worker::default() });
        let supervisor = self.clone();
        set.spawn(async move {
            loop {
                let round = AssertUnwindSafe(round()).catch_unwind();
                if !supervisor.note(name, round.await.ok()) {
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        });
    }

    pub fn workers(&self) -> Vec<Worker> {
        self.0.lock().values().cloned().collect()
    }

    /// A round that panicked has no outcome. It says whether all went well.
    fn note(&self, name: &'static str, outcome: Option<Result<()>>) -> bool {
        let mut workers = self.0.lock();
        let worker = workers.entry(name).or_default();
        let (count, problem) = match outcome {
            Some(Ok(())) => (&mut worker.rounds, None),
            Some(Err(error)) => (&mut worker.failures, Some(error.to_string())),
            None => (&mut worker.panics, Some("it panicked".into())),
        };
        *count += 1;
        if let Some(error) = problem.as_ref().filter(|_| problem != worker.problem) {
            tracing::warn!(task = name, error, "a background task failed, and will try again");
        }
        worker.problem = problem;
        worker.problem.is_none()
    }
}

impl Worker {
    pub(super) fn warning(&self) -> Option<String> {
        Some(format!("{} has failed, and is tried again: {}", self.name, self.problem.as_ref()?))
    }
}

#[tokio::test]
async fn a_worker_that_panics_is_started_again_and_shown() {
    let (supervisor, mut set) = (Arc::<Supervisor>::default(), JoinSet::new());
    let (seen, mut rounds) = tokio::sync::mpsc::channel(1);
    let shown = supervisor.clone();
    let round = move || {
        let (worker, seen) = (shown.workers().remove(0), seen.clone());
        async move {
            seen.send(worker.clone()).await.unwrap();
            assert!(worker.panics > 0, "the first round panics");
            Ok(())
        }
        .boxed()
    };
    supervisor.employ(&mut set, "testing", Box::new(round));
    let mut next =
        async || rounds.recv().await.map(|worker| (worker.rounds, worker.panics, worker.warning().is_some()));
    assert_eq!(
        [next().await, next().await, next().await],
        [(0, 0, false), (0, 1, true), (1, 1, false)].map(Some)
    );
}
