//! Letting small messages that arrive together share one blob.
//!
//! A message joins the queue only once all of it has arrived and passed its checks, so a slow or bad
//! upload never concerns another. Whoever gets the turn writes all that are waiting by then.
//!
//! A pack costs a file and a sync on each device, whatever it holds. So after a pack with several
//! writers, the next waits a moment for as many. A writer that is alone starts at once.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use futures_util::future::{Either, select};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SemaphorePermit, oneshot};

use super::{Stored, Uploads};
use crate::attributes::Attributes;
use crate::blob::pack::{self, MAX_MEMBER_BYTES, Member, places};
use crate::catalog::{Changed, Entrant, Entry, ExtentEntry, Writer};
use crate::host::{Host, patiently};
use crate::id::MessageId;
use crate::name::VersionId;
use crate::service::blobs::blueprint::pipeline::HASHED_AT_ONCE;
use crate::service::blobs::intake::{Inflow, Inspector};
use crate::service::limits::budget::Reservation;
use crate::service::limits::md5::Md5Stream;
use crate::service::{Result, ServiceError, blocking};

/// A pack waits for writers no longer than this, nor than the one before took to write.
const LONGEST_WAIT: Duration = Duration::from_millis(20);

/// A pack takes no further member once it has this many bytes, or this many members.
const FULL_BYTES: u64 = 2 << 20;
const MAX_MEMBERS: usize = 512;

/// What a waiting message holds besides its bytes.
const OVERHEAD_BYTES: usize = 4 << 10;

#[derive(Debug)]
pub struct Packer {
    /// Its entries have reserved their memory, which bounds it.
    queue: Mutex<VecDeque<Waiting>>,
    tickets: AtomicU64,
    joined: Notify,
    turn: Semaphore,
    last: Mutex<LastPack>,
}

#[derive(Debug, Clone, Copy, Default)]
struct LastPack {
    /// Its members, and those that had queued by its end.
    writers: usize,
    took: Duration,
}

/// All of a small message.
pub(super) struct Arrived {
    bytes: Bytes,
    /// It covers the message's share of the pack's buffer too.
    memory: Reservation,
}

struct Waiting {
    ticket: u64,
    member: Member,
    entrant: Entrant,
    arrived: Arrived,
    answer: oneshot::Sender<Verdict>,
}

/// What became of a member.
#[derive(Clone)]
enum Verdict {
    Stored(Box<Entry>, Box<Changed>),
    /// It was denied when its bytes were in a pack already.
    Denied(ServiceError),
    Failed(ServiceError),
}

impl Default for Packer {
    fn default() -> Self {
        let (queue, tickets, joined, last) = Default::default();
        Self { queue, tickets, joined, turn: Semaphore::new(1), last }
    }
}

impl std::fmt::Debug for Waiting {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.member.id.fmt(formatter)
    }
}

impl Packer {
    fn is_waiting(&self, ticket: u64) -> bool {
        self.queue.lock().iter().any(|waiting| waiting.ticket == ticket)
    }

    /// How many of the oldest fit into a pack, and whether they fill it.
    fn fitting(queue: &VecDeque<Waiting>) -> (usize, bool) {
        let mut size = 0;
        let fits = |waiting: &&Waiting| {
            let described: usize =
                waiting.member.metadata.iter().map(|(name, value)| name.len() + value.len()).sum();
            let before = size;
            size += waiting.member.size + described as u64;
            before < FULL_BYTES
        };
        let count = queue.iter().take(MAX_MEMBERS).take_while(fits).count();
        (count, size >= FULL_BYTES || count == MAX_MEMBERS)
    }

    async fn await_writers(&self, host: &dyn Host) {
        let LastPack { writers, took } = *self.last.lock();
        let are_enough = || {
            let (count, is_full) = Self::fitting(&self.queue.lock());
            is_full || count >= writers
        };
        let gathered = async {
            while !are_enough() {
                self.joined.notified().await;
            }
        };
        host.wait(Box::pin(gathered), took.min(LONGEST_WAIT)).await;
    }

    /// The members of the next pack, and whether they fill it.
    fn take(&self) -> (Vec<Waiting>, bool) {
        let mut queue = self.queue.lock();
        let (count, is_full) = Self::fitting(&queue);
        (queue.drain(..count).collect(), is_full)
    }
}

impl Uploads {
    /// Receives the whole body if it is small. Otherwise the inflow is left to give it all.
    pub(super) async fn receive_if_small(&self, inflow: &mut Inflow) -> Result<Option<Arrived>> {
        let limit = inflow.announced.unwrap_or(MAX_MEMBER_BYTES) as usize;
        if limit > MAX_MEMBER_BYTES as usize {
            return Ok(None);
        }
        let needed = |bytes: usize| 2 * bytes + OVERHEAD_BYTES;
        let (mut memory, mut bytes) = (self.capacity.memory.up_to(needed(limit)), BytesMut::new());
        while let Some(frame) = inflow.next().await? {
            inflow.check_size((bytes.len() + frame.len()) as u64)?;
            if bytes.len() + frame.len() > limit {
                // If a size was announced, the usual way reports that more has come.
                let rest = std::mem::replace(&mut inflow.body, Box::pin(stream::empty()));
                inflow.body = Box::pin(stream::iter([Ok(bytes.freeze()), Ok(frame)]).chain(rest));
                return Ok(None);
            }
            memory.grow_to(needed(bytes.len() + frame.len())).await?;
            bytes.extend_from_slice(&frame);
        }
        inflow.check_length(bytes.len() as u64, true)?;
        memory.grow_to(needed(bytes.len())).await?;
        Ok(Some(Arrived { bytes: bytes.freeze(), memory }))
    }

    /// Returns once the message is durable. It must not be cancelled.
    pub(super) async fn store_packed(
        &self,
        (id, attributes): (MessageId, Attributes),
        version: VersionId,
        entrant: Entrant,
        arrived: Arrived,
        mut inspector: Box<dyn Inspector>,
    ) -> Result<Stored> {
        let (bytes, is_tiny) = (arrived.bytes.clone(), arrived.bytes.len() <= HASHED_AT_ONCE);
        let mut md5 = if is_tiny { None } else { inspector.lend_md5().map(Md5Stream::from) };
        if let Some(stream) = &mut md5 {
            self.capacity.md5.update(stream, Arc::new(bytes.clone())).await?;
        }
        // Without its MD5, the rest takes a quarter of the time.
        let is_quick = is_tiny || md5.is_some() && bytes.len() <= 4 * HASHED_AT_ONCE;
        let inspect = move || {
            inspector.update(&bytes);
            md5.into_iter().for_each(|stream| inspector.return_md5(stream.state));
            inspector.finish().map(|metadata| (blake3::hash(&bytes).to_string(), metadata))
        };
        let (blake3, metadata) = if is_quick { inspect()? } else { blocking(inspect).await?? };
        let member = Member {
            waits: !entrant.condition.is_trivial() || id.is_bucket(),
            id,
            version,
            sequence: 0,
            created: self.host.since_1970().as_micros() as u64,
            size: arrived.bytes.len() as u64,
            blake3,
            symbol_size: None,
            metadata,
            attributes,
        };
        let is_plain = !member.waits;
        match self.wait_or_write(member, entrant, arrived).await {
            Verdict::Stored(entry, changed) => {
                self.log.confirm(changed.receipt).await?;
                Ok(Stored { entry: *entry, replaced: changed.had_version })
            }
            Verdict::Denied(error) if is_plain => {
                // Without a record of the refusal, its shards would speak for it.
                self.log.confirm_all().await?;
                Err(error)
            }
            Verdict::Denied(error) | Verdict::Failed(error) => Err(error),
        }
    }

    async fn wait_or_write(&self, member: Member, entrant: Entrant, arrived: Arrived) -> Verdict {
        let (packer, (answer, mut verdict)) = (&self.packer, oneshot::channel());
        let ticket = packer.tickets.fetch_add(1, Ordering::Relaxed);
        packer.queue.lock().push_back(Waiting { ticket, member, entrant, arrived, answer });
        packer.joined.notify_one();
        let verdict = loop {
            let turn = pin!(packer.turn.acquire());
            let turn = match patiently(&*self.host, select(&mut verdict, turn)).await {
                Either::Left((verdict, _)) => break verdict,
                Either::Right((turn, _)) => turn.expect("the semaphore is never closed"),
            };
            if !packer.is_waiting(ticket) {
                drop(turn);
                break patiently(&*self.host, verdict).await;
            }
            packer.await_writers(&*self.host).await;
            // A full pack gains nothing by holding up the next.
            let (batch, is_full) = packer.take();
            Box::pin(self.write_pack(batch, (!is_full).then_some(turn))).await;
        };
        // Only a panic can have dropped it, and then the pack may have been committed.
        verdict.unwrap_or(Verdict::Failed(ServiceError::Unsettled("the write that it shared broke off")))
    }

    async fn write_pack(&self, batch: Vec<Waiting>, turn: Option<SemaphorePermit<'_>>) {
        let began = Instant::now();
        let writers = batch
            .iter()
            .map(|waiting| Writer { id: &waiting.member.id, condition: &waiting.entrant.condition });
        let mut draft = match self.drafts.draft_pack(&Vec::from_iter(writers)).await {
            Ok(draft) => draft,
            Err(error) => {
                return batch
                    .into_iter()
                    .for_each(|waiting| _ = waiting.answer.send(Verdict::Failed(error.clone())));
            }
        };
        let (mut members, mut entrants, mut pieces, mut answers) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (Waiting { member, entrant, arrived, answer, .. }, &holds) in
            batch.into_iter().zip(&draft.announced.holds)
        {
            if !holds {
                _ = answer.send(Verdict::Failed(ServiceError::PreconditionFailed));
                continue;
            }
            members.push(Member { sequence: draft.announced.sequence, ..member });
            entrants.push(entrant);
            pieces.push(arrived.bytes);
            answers.push((answer, arrived.memory));
        }
        pieces.push(pack::to_bytes(&members).into());
        let committed = async {
            let pack = draft.write_pack(&members, pieces, true).await?;
            let outcomes = self.gate.commit_pack(&pack, &members, &entrants).await?;
            Ok::<_, ServiceError>((pack.entry, outcomes))
        };
        let committed = committed.await;
        let writers = members.len() + self.packer.queue.lock().len();
        *self.packer.last.lock() = LastPack { writers, took: began.elapsed() };
        drop(turn);
        draft.end(committed.is_ok()).await;
        let verdicts: Vec<Verdict> = match committed {
            Err(error) => vec![Verdict::Failed(error); members.len()],
            Ok((pack, outcomes)) => {
                if outcomes.iter().any(std::result::Result::is_ok) {
                    self.note_stored(&pack);
                }
                let judge =
                    |((member, bytes), outcome): ((&Member, _), crate::catalog::Outcome)| match outcome {
                        Ok(mut changed) => {
                            let head = changed.head.take().expect("a write leaves a version");
                            let extents = vec![ExtentEntry { blob: pack.clone(), bytes }];
                            Verdict::Stored(Box::new(Entry { head, extents }), changed.into())
                        }
                        Err(denial) => Verdict::Denied(ServiceError::denied(denial, &member.id)),
                    };
                places(&members).zip(outcomes).map(judge).collect()
            }
        };
        answers.into_iter().zip(verdicts).for_each(|((answer, _), verdict)| _ = answer.send(verdict));
    }
}
