//! How far the long tasks have come.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A count of work, in any unit that is roughly proportional to time. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct Progress(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    /// The kind and subject of a listed task.
    task: Option<(TaskKind, String)>,
    began: OnceLock<Instant>,
    done: AtomicU64,
    total: AtomicU64,
}

/// The end of a task that moved data is an event.
impl Drop for Counts {
    fn drop(&mut self) {
        let Some((kind, subject)) = self.task.as_ref().filter(|_| self.done.load(Relaxed) > 0) else {
            return;
        };
        let seconds = self.began.get().map(|began| began.elapsed().as_secs());
        let device = subject.parse::<u64>().ok();
        match kind {
            TaskKind::Replace => tracing::info!(device, seconds, "the rebuilding of a device has ended"),
            TaskKind::Drain => tracing::info!(device, seconds, "a round of draining has ended"),
            TaskKind::Migrate => tracing::info!(seconds, "a migration has ended"),
            TaskKind::Heal => tracing::info!(seconds, "a round of healing has ended"),
            TaskKind::Repair | TaskKind::Scrub | TaskKind::Audit => {}
        }
    }
}

impl Progress {
    pub(in crate::service) fn expect(&self, total: u64) {
        self.0.began.get_or_init(Instant::now);
        self.0.total.store(total, Relaxed);
    }

    /// For the next stage of the work.
    pub(in crate::service) fn restart(&self, total: u64) {
        self.0.done.store(0, Relaxed);
        self.expect(total);
    }

    pub(in crate::service) fn advance(&self, work: u64) {
        self.0.done.fetch_add(work, Relaxed);
    }

    /// Skips ahead, past work that turned out not to be needed.
    pub(in crate::service) fn reach(&self, done: u64) {
        self.0.done.fetch_max(done, Relaxed);
    }

    /// The work done in a second, so far.
    pub(in crate::service) fn rate(&self) -> Option<f64> {
        let done = Some(self.0.done.load(Relaxed)).filter(|&done| done > 0)?;
        Some(done as f64 / self.0.began.get()?.elapsed().as_secs_f64())
    }

    fn seconds_left(&self) -> Option<u64> {
        let left = self.0.total.load(Relaxed).saturating_sub(self.0.done.load(Relaxed));
        Some((left as f64 / self.rate()?).ceil() as u64)
    }

    /// From 0 to 1.
    pub fn share(&self) -> f64 {
        (self.0.done.load(Relaxed) as f64 / self.0.total.load(Relaxed).max(1) as f64).min(1.0)
    }
}

/// What a task does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum TaskKind {
    Repair,
    Replace,
    Migrate,
    Drain,
    Heal,
    Scrub,
    Audit,
}

/// Work that is under way.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Task {
    pub kind: TaskKind,
    /// The message's id, or the device's number, or else empty.
    pub subject: String,
    /// The share of the work that is done, from 0 to 1.
    pub done: f64,
    /// How long the rest will take at the rate so far, once that can be said.
    #[serde(default)]
    pub seconds_left: Option<u64>,
}

/// The tasks on this front end, oldest first.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct TaskList {
    pub tasks: Vec<Task>,
}

/// A task is listed for as long as its [`Progress`] lives. Each holds some turn, which bounds them.
#[derive(Debug, Default)]
pub struct Tasks(Mutex<Vec<(TaskKind, String, Weak<Counts>)>>);

impl Tasks {
    pub(in crate::service) fn start(&self, kind: TaskKind, subject: String) -> Progress {
        let (began, done, total) = Default::default();
        let counts = Counts { task: Some((kind, subject.clone())), began, done, total };
        let (progress, mut tasks) = (Progress(Arc::new(counts)), self.0.lock());
        tasks.retain(|(.., counts)| counts.strong_count() > 0);
        tasks.push((kind, subject, Arc::downgrade(&progress.0)));
        progress
    }

    /// The rate of all tasks that heal, in bytes of blobs a second.
    pub(in crate::service) fn healing_rate(&self) -> Option<f64> {
        let tasks = self.0.lock();
        let healing = tasks.iter().filter(|(kind, ..)| matches!(kind, TaskKind::Heal | TaskKind::Replace));
        healing.filter_map(|(.., counts)| Progress(counts.upgrade()?).rate()).reduce(|sum, rate| sum + rate)
    }

    pub fn list(&self) -> TaskList {
        let describe = |(kind, subject, counts): &(TaskKind, String, Weak<Counts>)| {
            let progress = Progress(counts.upgrade()?);
            Some(Task {
                kind: *kind,
                subject: subject.clone(),
                done: progress.share(),
                seconds_left: progress.seconds_left(),
            })
        };
        TaskList { tasks: self.0.lock().iter().filter_map(describe).collect() }
    }
}
