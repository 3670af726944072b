//! A bar with an estimate, for work whose progress has to be asked for.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressState, ProgressStyle};
use reqwest::Method;

use super::client::Client;
use crate::service::{TaskKind, TaskList};

const STEPS: u64 = 10_000;

/// Each question to a server is a line in its log.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const POLL_TIMEOUT: Duration = Duration::from_secs(2);

/// It is drawn on standard error if that is a terminal, and disappears when it is dropped.
pub struct Meter(ProgressBar);

impl Meter {
    pub fn start(label: &'static str) -> Self {
        let estimate = |state: &ProgressState, out: &mut dyn std::fmt::Write| {
            if state.pos() > 0 {
                // The average rate so far, since the steps are too uneven for a recent one.
                let left =
                    state.elapsed().mul_f64(STEPS.saturating_sub(state.pos()) as f64 / state.pos() as f64);
                _ = write!(
                    out,
                    ", about {} left",
                    indicatif::HumanDuration(left.max(Duration::from_secs(1)))
                );
            }
        };
        let style = ProgressStyle::with_template("{spinner} {msg} {wide_bar} {percent}%{estimate}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(STEPS).with_message(label).with_finish(ProgressFinish::AndClear);
        bar.set_style(style.with_key("estimate", estimate));
        bar.enable_steady_tick(Duration::from_millis(200));
        Self(bar)
    }

    pub fn set(&self, share: f64) {
        self.0.set_position((share * STEPS as f64) as u64);
    }

    /// Takes the bar off the screen while something is printed.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.0.suspend(print)
    }

    /// Does `work`, and meanwhile shows what `share` reports.
    pub fn follow<T>(&self, share: impl Fn() -> Option<f64> + Send, work: impl FnOnce() -> T) -> T {
        if self.0.is_hidden() {
            return work();
        }
        let (working, ended) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                while ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    share().inspect(|&share| self.set(share));
                }
            });
            let _working = working;
            work()
        })
    }
}

impl Client {
    /// How far the server is with a task. An older server does not say, and nor may another front end.
    pub(super) fn task_share(&self, kind: TaskKind, subject: &str) -> Option<f64> {
        let request = self.request(Method::GET, &["v1", "admin", "tasks"]).timeout(POLL_TIMEOUT);
        let TaskList { tasks } = self.call(request).ok()?.body;
        tasks.into_iter().find(|task| task.kind == kind && task.subject == subject).map(|task| task.done)
    }
}
