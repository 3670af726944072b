//! A file with one line of JSON for each change and each refusal.

use std::fs::File;
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};

/// The requests whose lines may wait. Any more wait to join them.
const QUEUE: usize = 1024;

type Lines = (Vec<AuditEntry>, oneshot::Sender<()>);

/// Without a file it does nothing.
#[derive(Debug, Default)]
pub struct AuditLog(Option<mpsc::Sender<Lines>>);

/// One line, but for its time.
#[derive(Debug, Clone, Default, Serialize)]
pub struct AuditEntry {
    pub address: Option<IpAddr>,
    pub user: String,
    pub operation: String,
    pub bucket: Option<String>,
    pub key: Option<String>,
    pub version: Option<String>,
    pub status: Option<u16>,
    /// The code of the error, if it failed.
    pub error: Option<String>,
    pub request_id: Option<String>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: &'a str,
    #[serde(flatten)]
    entry: &'a AuditEntry,
}

impl AuditEntry {
    /// With the bucket and the key of this id, or else with the id as its key.
    pub fn about(self, id: &str) -> Self {
        let parsed = id.parse::<crate::id::MessageId>().ok();
        match parsed.as_ref().and_then(|id| id.as_object()) {
            Some((bucket, key)) => {
                Self { bucket: Some(bucket.into()), key: (!key.is_empty()).then(|| key.into()), ..self }
            }
            None => Self { key: Some(id.into()), ..self },
        }
    }
}

impl AuditLog {
    /// Blocks. A file that cannot be written is an error now, and not at the first change.
    pub(in crate::service) fn open(path: Option<PathBuf>) -> anyhow::Result<Self> {
        let Some(path) = path else { return Ok(Self(None)) };
        append(&path, b"").with_context(|| format!("cannot write the audit_log {}", path.display()))?;
        let (sender, receiver) = mpsc::channel(QUEUE);
        std::thread::Builder::new().name("audit-log".into()).spawn(move || write_all(&path, receiver))?;
        Ok(Self(Some(sender)))
    }

    pub fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    /// Returns once the lines are in the file, or have failed to get there.
    pub async fn record(&self, entries: Vec<AuditEntry>) {
        let (written, done) = oneshot::channel();
        if let Some(sender) = &self.0
            && sender.send((entries, written)).await.is_ok()
        {
            _ = done.await;
        }
    }
}

fn write_all(path: &Path, mut receiver: mpsc::Receiver<Lines>) {
    let mut batch = Vec::new();
    while receiver.blocking_recv_many(&mut batch, QUEUE) > 0 {
        let (time, mut text) =
            (humantime::format_rfc3339_millis(SystemTime::now()).to_string(), String::new());
        for entry in batch.iter().flat_map(|(entries, _)| entries) {
            text += &serde_json::to_string(&Line { time: &time, entry })
                .expect("a line has only text and numbers");
            text.push('\n');
        }
        if let Err(error) = append(path, text.as_bytes()) {
            tracing::error!(%error, lines = text, "could not write the audit_log");
        }
        batch.drain(..).for_each(|(_, written)| _ = written.send(()));
    }
}

/// The file is opened each time, so that it can be rotated without a signal.
fn append(path: &Path, bytes: &[u8]) -> io::Result<()> {
    File::options().append(true).create(true).mode(0o600).open(path)?.write_all(bytes)
}
