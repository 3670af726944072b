//! What one client can ask, and how each answer goes into the history.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::history::{Act, Call, Value};
use crate::blob::Metadata;
use crate::catalog::{Condition, Head, PendingUpload};
use crate::id::MessageId;
use crate::service::account::Accounting;
use crate::service::background::Crew;
use crate::service::blobs::Blobs;
use crate::service::simulation::store::{body, download, packed, upload};
use crate::service::{
    Completion, Duplicate, Leniency, OpenMessage, Part, Progress, Result, Service, ServiceError, Upload,
};

pub const NAMES: usize = 2;
pub const FOLDER: &str = "bucket/";
const WRITE_FIELD: &str = "write";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Get(usize),
    /// Finds the name in a listing, which no cache answers.
    List(usize),
    Put(usize),
    /// With `If-None-Match: *`.
    Create(usize),
    /// Reads, and then writes with `If-Match`.
    Update(usize),
    Delete(usize),
    /// Deletes all names in one transaction.
    DeleteAll,
    Copy {
        from: usize,
        to: usize,
    },
    /// Begins an upload, and sends its parts.
    SendParts {
        name: usize,
        parts: u32,
        /// The name whose blob becomes a further part, if it can.
        copies: Option<usize>,
    },
    /// Completes the oldest upload that has its parts.
    Complete,
    GiveUp,
    Repair(usize),
    Background,
    Compact,
    /// It overrides what writers chose, so that there is something to move.
    Migrate,
    /// As from another process, to which every running upload looks cut off.
    Rebuild,
}

/// What all clients have done.
#[derive(Default)]
pub struct Record {
    pub calls: [RefCell<Vec<Call>>; NAMES],
    /// The bytes of each write.
    writes: RefCell<Vec<Vec<u8>>>,
    pub uploads: RefCell<Vec<ReadyUpload>>,
    time: Cell<usize>,
    /// The failures that only a mishap can excuse.
    pub failures: RefCell<Vec<String>>,
    /// How many of three writes are packed.
    pub packed_thirds: usize,
}

pub struct ReadyUpload {
    name: usize,
    pending: PendingUpload,
    bytes: Vec<u8>,
}

pub struct Client<'a> {
    pub service: &'a Service,
    pub record: &'a Record,
}

impl Record {
    fn now(&self) -> usize {
        self.time.replace(self.time.get() + 1)
    }

    fn answered(&self, name: usize, began: usize, act: Act) {
        self.calls[name].borrow_mut().push(Call { act, began, ended: self.now(), is_answered: true });
    }

    /// Bytes that nobody else sends.
    fn fresh_bytes(&self) -> Vec<u8> {
        format!("bytes of time {}", self.now()).into_bytes()
    }

    fn new_write(&self, bytes: &[u8]) -> (usize, Metadata) {
        let mut writes = self.writes.borrow_mut();
        writes.push(bytes.into());
        (writes.len() - 1, [(WRITE_FIELD.into(), (writes.len() - 1).to_string())].into())
    }

    /// Puts a change into the history, by its answer.
    fn changed(&self, name: usize, began: usize, act: Act, answer: Result<()>) -> Result<()> {
        match (&answer, act) {
            (Ok(()), _) => self.answered(name, began, act),
            (Err(ServiceError::PreconditionFailed), Act::Set { only_from: Some(from), .. }) => {
                self.answered(name, began, Act::SawOther(from))
            }
            // These are refusals, which must never take effect.
            (Err(ServiceError::PreconditionFailed | ServiceError::Busy(_)), _) => {}
            (Err(_), _) => {
                self.calls[name].borrow_mut().push(Call {
                    act,
                    began,
                    ended: self.time.get(),
                    is_answered: false,
                });
                return answer;
            }
        }
        Ok(())
    }
}

impl Client<'_> {
    pub async fn ask(&self, request: Request) {
        match self.try_to(request).await {
            // A rebuild has taken its part or its pack for one that was cut off.
            Ok(()) | Err(ServiceError::Busy(_) | ServiceError::Unsettled(_)) => {}
            Err(error) => self.record.failures.borrow_mut().push(format!("{request:?}: {error}")),
        }
    }

    async fn try_to(&self, request: Request) -> Result<()> {
        let Self { service, record } = self;
        match request {
            Request::Get(name) => _ = self.get(name).await,
            Request::List(name) => {
                let (began, id) = (record.now(), id_of(name));
                let heads = service.index.heads(id.as_str(), &format!("{}!", id.as_str()), 1).await?;
                record.answered(name, began, Act::Saw(value_of(heads.first())));
            }
            Request::Put(name) => self.put(name, &record.fresh_bytes(), None, Condition::default()).await?,
            Request::Create(name) => self.put_if(name, None).await?,
            Request::Update(name) => {
                let seen = self.get(name).await.and_then(|(message, _)| value_of(Some(&message.head)));
                self.put_if(name, seen).await?
            }
            Request::Delete(name) => self.delete(name).await?,
            Request::DeleteAll => self.delete_all().await?,
            Request::Copy { from, to } => {
                let Some((source, bytes)) = self.get(from).await else { return Ok(()) };
                let condition =
                    service.index.undisturbed(&id_of(to), &source.head, Default::default()).await?;
                // A copy onto itself changes only the metadata, and so is one step.
                let only_from = (from == to).then(|| value_of(Some(&source.head)));
                if !self.share((source, &bytes), to, only_from, condition.clone()).await? {
                    self.put(to, &bytes, only_from, condition).await?
                }
            }
            Request::SendParts { name, parts, copies } => self.send_parts(name, parts, copies).await?,
            Request::Complete => self.complete().await?,
            Request::GiveUp => {
                let Some(upload) = record.uploads.borrow_mut().pop() else { return Ok(()) };
                service.parts.give_up(upload.pending).await?
            }
            Request::Repair(name) => {
                match service.checks.repair(id_of(name), Default::default(), false).await {
                    Err(ServiceError::NoSuchMessage(_)) => {}
                    repaired => _ = repaired?,
                }
            }
            Request::Background => service.background.run_once().await?,
            Request::Compact => {
                let reasons = service.mover.compact().await?.reasons.into_iter();
                record
                    .failures
                    .borrow_mut()
                    .extend(reasons.filter(|reason| !reason.contains("old shards stay")));
            }
            Request::Migrate => {
                let report = service.mover.migrate(true, false).await?;
                record
                    .failures
                    .borrow_mut()
                    .extend(report.reasons.into_iter().filter(|reason| !reason.contains("would survive")));
            }
            Request::Rebuild => {
                let blobs = Blobs { holds: Arc::default(), ..service.index.blobs.clone() };
                let Crew { collector, log, config, .. } = &*service.background.0;
                let outsider =
                    Accounting::new(blobs, collector.clone(), log.clone(), config.clone(), Arc::default());
                outsider.rebuild(Leniency::default(), &Progress::default()).await?;
            }
        }
        Ok(())
    }

    /// No mishap excuses a read that fails.
    async fn get(&self, name: usize) -> Option<(Arc<OpenMessage>, Vec<u8>)> {
        let began = self.record.now();
        let message = match self.service.index.open_version(&id_of(name), Default::default()).await {
            Err(ServiceError::NoSuchMessage(_)) => None,
            opened => Some(opened.unwrap()),
        };
        let value = value_of(message.as_ref().map(|message| &message.head));
        self.record.answered(name, began, Act::Saw(value));
        let bytes = download(self.service, message.clone()?).await.expect("a message is unreadable");
        assert_eq!(bytes, self.record.writes.borrow()[value?]);
        Some((message?, bytes))
    }

    async fn put_if(&self, name: usize, expected: Value) -> Result<()> {
        let condition = Condition::new(move |current| value_of(current) == expected);
        self.put(name, &self.record.fresh_bytes(), Some(expected), condition).await
    }

    async fn put(
        &self,
        name: usize,
        bytes: &[u8],
        only_from: Option<Value>,
        condition: Condition,
    ) -> Result<()> {
        let (began, (write, metadata)) = (self.record.now(), self.record.new_write(bytes));
        let usual = if began % 3 < self.record.packed_thirds { packed } else { upload };
        let upload = Upload { condition, inspector: Box::new(metadata), ..usual(&id_of(name), bytes) };
        let answer = self.service.uploads.store(upload).await.map(drop);
        self.record.changed(name, began, Act::Set { to: Some(write), only_from }, answer)
    }

    /// It returns false if the bytes must be written anew.
    async fn share(
        &self,
        (source, bytes): (Arc<OpenMessage>, &[u8]),
        name: usize,
        only_from: Option<Value>,
        condition: Condition,
    ) -> Result<bool> {
        let (began, (write, metadata)) = (self.record.now(), self.record.new_write(bytes));
        let copy =
            Duplicate { id: id_of(name), version: None, metadata, attributes: Default::default(), condition };
        let Some(answer) = self.service.copies.share(source, copy).await.transpose() else {
            return Ok(false);
        };
        self.record
            .changed(name, began, Act::Set { to: Some(write), only_from }, answer.map(drop))
            .map(|()| true)
    }

    async fn delete(&self, name: usize) -> Result<()> {
        let began = self.record.now();
        match self.service.gate.delete(id_of(name), Condition::default()).await {
            Err(ServiceError::NoSuchMessage(_)) => self.record.changed(name, began, Act::Saw(None), Ok(())),
            answer => self.record.changed(name, began, Act::Removed, answer.map(drop)),
        }
    }

    async fn delete_all(&self) -> Result<()> {
        let (began, gate) = (self.record.now(), &self.service.gate);
        let deletion = |name| gate.deletion((id_of(name), Default::default()), Condition::default(), false);
        let made = gate.make_all((0..NAMES).map(deletion).collect()).await;
        let outcomes = made.unwrap_or_else(|error| vec![Err(error); NAMES]).into_iter().enumerate();
        let noted = outcomes.map(|(name, outcome)| match outcome {
            Ok(changed) if !changed.had_version => self.record.changed(name, began, Act::Saw(None), Ok(())),
            answer => self.record.changed(name, began, Act::Removed, answer.map(drop)),
        });
        Vec::from_iter(noted).into_iter().collect()
    }

    async fn send_parts(&self, name: usize, parts: u32, copies: Option<usize>) -> Result<()> {
        let pending = self.service.parts.begin(id_of(name), Metadata::new(), Default::default()).await?;
        let mut upload = ReadyUpload { name, pending, bytes: Vec::new() };
        for number in 1..=parts {
            self.send_part(&mut upload, number).await?;
        }
        if let Some(from) = copies
            && let Some((source, bytes)) = self.get(from).await
            && self
                .service
                .parts
                .share(upload.pending.clone(), parts + 1, &source, &(0..source.head.size))
                .await?
        {
            upload.bytes.extend(bytes);
        }
        self.record.uploads.borrow_mut().push(upload);
        Ok(())
    }

    async fn send_part(&self, upload: &mut ReadyUpload, number: u32) -> Result<()> {
        let bytes = self.record.fresh_bytes();
        let part = Part {
            number,
            size: Some(bytes.len() as u64),
            body: body(&bytes),
            inspector: Box::new(Metadata::new()),
        };
        let manifest = self.service.parts.stage(upload.pending.clone(), part).await?;
        assert_eq!(manifest.key.is_some(), self.service.config.key_file.is_some(), "a part is not sealed");
        upload.bytes.extend(bytes);
        Ok(())
    }

    async fn complete(&self) -> Result<()> {
        let Self { service, record } = self;
        let Some(mut upload) = record.uploads.borrow_mut().extract_if(.., |_| true).next() else {
            return Ok(());
        };
        if !upload.pending.is_sealed && service.config.key_file.is_some() {
            self.send_part(&mut upload, 9).await?;
        }
        let (began, (write, metadata)) = (record.now(), record.new_write(&upload.bytes));
        let parts = service.parts.parts(&upload.pending, 0, 9).await?;
        let completion = Completion { parts, metadata, condition: Condition::default() };
        let answer = service.parts.complete(upload.pending, completion).await.map(drop);
        record.changed(upload.name, began, Act::Set { to: Some(write), only_from: None }, answer)
    }
}

fn id_of(name: usize) -> MessageId {
    format!("{FOLDER}{name}").parse().unwrap()
}

fn value_of(head: Option<&Head>) -> Value {
    head.map(|head| head.metadata[WRITE_FIELD].parse().unwrap())
}
