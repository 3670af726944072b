//! A file with one line of JSON for each change and each refusal.

mod entry;
mod file;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
pub use entry::{AuditDetails, AuditEntry};
use file::AuditFile;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

/// The requests whose lines may wait. Any more wait to join them.
const QUEUE: usize = 256;

/// A file that takes longer counts as hung, and answers no longer wait for it.
const PATIENCE: Duration = Duration::from_secs(10);

type Lines = (Vec<AuditEntry>, oneshot::Sender<()>);

/// Without a file it does nothing.
#[derive(Debug, Default)]
pub struct AuditLog(Option<Kept>);

#[derive(Debug)]
struct Kept {
    path: PathBuf,
    queue: mpsc::Sender<Lines>,
    condition: Arc<Mutex<Condition>>,
}

#[derive(Debug, Default)]
struct Condition {
    /// Why the last write failed.
    failure: Option<String>,
    writing_since: Option<Instant>,
}

impl Condition {
    fn is_hung(&self) -> bool {
        self.writing_since.is_some_and(|since| since.elapsed() >= PATIENCE)
    }
}

impl AuditLog {
    /// Blocks. A file that cannot be written is an error now, and not at the first change.
    pub(in crate::service) fn open(path: Option<PathBuf>) -> anyhow::Result<Self> {
        let Some(path) = path else { return Ok(Self(None)) };
        let file = AuditFile::open(path.clone())
            .with_context(|| format!("cannot write the audit_log {}", path.display()))?;
        let ((queue, receiver), condition) = (mpsc::channel(QUEUE), Arc::<Mutex<Condition>>::default());
        let shared = condition.clone();
        std::thread::Builder::new()
            .name("audit-log".into())
            .spawn(move || write_all(file, receiver, &shared))?;
        Ok(Self(Some(Kept { path, queue, condition })))
    }

    pub fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    /// Returns once the lines are durable, or have failed to become so.
    pub async fn record(&self, mut entries: Vec<AuditEntry>) {
        let Some(kept) = &self.0 else { return };
        entries.iter_mut().for_each(AuditEntry::clip);
        let patience = if kept.condition.lock().is_hung() { Duration::ZERO } else { PATIENCE };
        let (deadline, (written, done)) = (tokio::time::Instant::now() + patience, oneshot::channel());
        match tokio::time::timeout_at(deadline, kept.queue.reserve()).await {
            Ok(Ok(place)) => place.send((entries, written)),
            _ => return tracing::error!(lines = text_of(&entries), "the audit_log does not keep up"),
        }
        _ = tokio::time::timeout_at(deadline, done).await;
    }

    /// What an operator should know if the file cannot be written. Asking has it tried again.
    pub(in crate::service) fn problem(&self) -> Option<String> {
        let kept = self.0.as_ref()?;
        let condition = kept.condition.lock();
        let cause = if condition.is_hung() { "it does not answer" } else { condition.failure.as_deref()? };
        if condition.writing_since.is_none() {
            _ = kept.queue.try_send((Vec::new(), oneshot::channel().0));
        }
        Some(format!(
            "the audit_log {} cannot be written: {cause}; until it can, its lines are in the server's log",
            kept.path.display()
        ))
    }
}

/// The lines that gather during one sync share the next.
fn write_all(mut file: AuditFile, mut receiver: mpsc::Receiver<Lines>, condition: &Mutex<Condition>) {
    let mut batch = Vec::new();
    while receiver.blocking_recv_many(&mut batch, QUEUE) > 0 {
        let text = text_of(batch.iter().flat_map(|(entries, _)| entries));
        condition.lock().writing_since = Some(Instant::now());
        let failure = file.append(&text).err().map(|error| error.to_string());
        if let Some(error) = failure.as_ref().filter(|_| !text.is_empty()) {
            tracing::error!(error, lines = text, "could not write the audit_log");
        }
        *condition.lock() = Condition { failure, writing_since: None };
        batch.drain(..).for_each(|(_, written)| _ = written.send(()));
    }
}

fn text_of<'a>(entries: impl IntoIterator<Item = &'a AuditEntry>) -> String {
    let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    entries.into_iter().map(|entry| entry.line(&time)).collect()
}
