//! How far the long tasks that an admin started have come.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A count of work, in any unit that is roughly proportional to time. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct Progress(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    done: AtomicU64,
    total: AtomicU64,
}

impl Progress {
    pub(in crate::service) fn expect(&self, total: u64) {
        self.0.total.store(total, Relaxed);
    }

    pub(in crate::service) fn advance(&self, work: u64) {
        self.0.done.fetch_add(work, Relaxed);
    }

    /// Skips ahead, past work that turned out not to be needed.
    pub(in crate::service) fn reach(&self, done: u64) {
        self.0.done.fetch_max(done, Relaxed);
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
}

/// A repair or a device replacement that is under way.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Task {
    pub kind: TaskKind,
    /// The message's id, or the device's number.
    pub subject: String,
    /// The share of the work that is done, from 0 to 1.
    pub done: f64,
}

/// The tasks on this front end, oldest first.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct TaskList {
    pub tasks: Vec<Task>,
}

/// A task is listed for as long as its [`Progress`] lives. Each holds a turn to repair, which bounds them.
#[derive(Debug, Default)]
pub struct Tasks(Mutex<Vec<(TaskKind, String, Weak<Counts>)>>);

impl Tasks {
    pub(in crate::service) fn start(&self, kind: TaskKind, subject: String) -> Progress {
        let (progress, mut tasks) = (Progress::default(), self.0.lock());
        tasks.retain(|(.., counts)| counts.strong_count() > 0);
        tasks.push((kind, subject, Arc::downgrade(&progress.0)));
        progress
    }

    pub fn list(&self) -> TaskList {
        let describe = |(kind, subject, counts): &(TaskKind, String, Weak<Counts>)| {
            Some(Task { kind: *kind, subject: subject.clone(), done: Progress(counts.upgrade()?).share() })
        };
        TaskList { tasks: self.0.lock().iter().filter_map(describe).collect() }
    }
}
