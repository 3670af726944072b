//! The MD5 of several uploads at once.
//!
//! One stream cannot use vector instructions, but sixteen side by side take under three times as long as one.
//! So an upload waits a moment for company, if the recent past makes that likely and worth it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use md5_many::{Md5Many, Md5State};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::service::{Result, ServiceError};

/// Fewer streams are quicker one after the other.
const LEAST_COMPANY: usize = 3;

/// A stream's first job waits about sixteen times as long as it would take alone, and a later one as long as
/// the stream took to bring it, if that is longer. Meanwhile the other stages go on.
const PATIENCE_FOR_A_BYTE: Duration = Duration::from_nanos(16);
const LONGEST_PATIENCE: Duration = Duration::from_millis(100);

const REMEMBERED_ARRIVALS: usize = 512;

/// Bytes that another thread can hash.
pub(in crate::service) trait Pieces: Send + Sync {
    fn pieces(&self) -> Vec<&[u8]>;
}

impl Pieces for bytes::Bytes {
    fn pieces(&self) -> Vec<&[u8]> {
        vec![self]
    }
}

#[derive(Debug)]
pub(in crate::service) struct Md5Pool {
    engine: Md5Many,
    /// While there are no more streams than this, each has a core to itself.
    cores: usize,
    queue: Mutex<Queue>,
}

/// One upload's hash so far.
#[derive(Debug)]
pub(in crate::service) struct Md5Stream {
    pub state: Md5State,
    /// The ticket of its last job, and when that ended.
    last: Option<(usize, Instant)>,
}

#[derive(Debug, Default)]
struct Queue {
    /// Fewer than there are lanes.
    waiting: Vec<Job>,
    tickets: usize,
    arrivals: VecDeque<Instant>,
}

struct Job {
    ticket: usize,
    /// How many jobs it waits for, itself included.
    company: usize,
    state: Md5State,
    bytes: Arc<dyn Pieces>,
    answer: oneshot::Sender<Md5State>,
}

impl std::fmt::Debug for Job {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Job({})", self.ticket)
    }
}

impl From<Md5State> for Md5Stream {
    fn from(state: Md5State) -> Self {
        Self { state, last: None }
    }
}

impl Md5Pool {
    pub fn new(cores: usize) -> Self {
        Self { engine: Md5Many::new(), cores, queue: Mutex::default() }
    }

    pub async fn update(&self, stream: &mut Md5Stream, bytes: Arc<dyn Pieces>) -> Result<()> {
        let size: usize = bytes.pieces().iter().map(|piece| piece.len()).sum();
        let pause = stream.last.map_or(Duration::ZERO, |(_, ended)| ended.elapsed());
        let patience = (PATIENCE_FOR_A_BYTE * size as u32).max(pause).min(LONGEST_PATIENCE);
        let (answer, mut hashed) = oneshot::channel();
        let ticket = {
            let mut queue = self.queue.lock();
            let (ticket, expected) = queue.arrive(patience, stream.last.map(|(ticket, _)| ticket));
            let is_worth_it = expected >= LEAST_COMPANY && expected > self.cores;
            let company = if is_worth_it { expected.min(self.engine.lanes()) } else { 1 };
            queue.waiting.push(Job { ticket, company, state: stream.state, bytes, answer });
            if queue.waiting.iter().any(|job| job.company <= queue.waiting.len()) {
                self.start(&mut queue);
            }
            ticket
        };
        let state = match tokio::time::timeout(patience, &mut hashed).await {
            Ok(state) => state,
            Err(_) => {
                self.start_if_waiting(ticket);
                hashed.await
            }
        };
        let state = state.map_err(|_| ServiceError::Interrupted("hashing broke off".into()))?;
        *stream = Md5Stream { state, last: Some((ticket, Instant::now())) };
        Ok(())
    }

    fn start_if_waiting(&self, ticket: usize) {
        let mut queue = self.queue.lock();
        if queue.waiting.iter().any(|job| job.ticket == ticket) {
            self.start(&mut queue);
        }
    }

    fn start(&self, queue: &mut Queue) {
        let (engine, jobs) = (self.engine, std::mem::take(&mut queue.waiting));
        tokio::task::spawn_blocking(move || {
            let mut states = Vec::from_iter(jobs.iter().map(|job| job.state));
            update_all(engine, &mut states, jobs.iter().map(|job| job.bytes.pieces()).collect());
            jobs.into_iter().zip(states).for_each(|(job, state)| _ = job.answer.send(state));
        });
    }
}

impl Queue {
    /// A ticket, and how many jobs can be expected within `patience`.
    ///
    /// A stream counts on somewhat fewer than came since its last, so that slow ones never hold a fast one to their pace.
    fn arrive(&mut self, patience: Duration, last_ticket: Option<usize>) -> (usize, usize) {
        let now = Instant::now();
        self.arrivals.truncate(REMEMBERED_ARRIVALS);
        let recent = self.arrivals.partition_point(|&arrival| now - arrival < patience);
        self.arrivals.push_front(now);
        self.tickets += 1;
        (self.tickets, last_ticket.map_or(recent, |last| (self.tickets - last) * 7 / 8))
    }
}

/// The engine is quickest with every lane filled and all of one length, so it is given just that.
fn update_all(engine: Md5Many, states: &mut [Md5State], mut inputs: Vec<Vec<&[u8]>>) {
    inputs.iter_mut().for_each(|pieces| pieces.reverse());
    loop {
        inputs.iter_mut().for_each(|pieces| pieces.retain(|piece| !piece.is_empty()));
        let busy = Vec::from_iter((0..inputs.len()).filter(|&stream| !inputs[stream].is_empty()));
        let next = |stream: usize| inputs[stream][inputs[stream].len() - 1];
        if busy.len() < LEAST_COMPANY {
            return busy.into_iter().for_each(|stream| {
                inputs[stream].iter().rev().for_each(|piece| states[stream].update(piece));
            });
        }
        let length = busy.iter().map(|&stream| next(stream).len()).min().unwrap_or(0);
        let lanes = busy.iter().cycle().take(busy.len().next_multiple_of(engine.lanes()));
        let (mut side_by_side, pieces): (Vec<_>, Vec<_>) =
            lanes.map(|&stream| (states[stream], &next(stream)[..length])).unzip();
        engine.update_many(&mut side_by_side, &pieces);
        for (&stream, state) in busy.iter().zip(side_by_side) {
            states[stream] = state;
            inputs[stream].last_mut().into_iter().for_each(|piece| *piece = &piece[length..]);
        }
    }
}

#[cfg(test)]
mod tests {
    use md5::Digest;
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn streams_side_by_side_get_the_hashes_of_another_library() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        for streams in (1..=17).cycle().take(200) {
            let unit = [1, 64][random.random_range(0..2)];
            let mut message =
                |_| Vec::<u8>::from_iter((0..unit * random.random_range(0..200)).map(|_| random.random()));
            let messages = Vec::from_iter((0..streams).map(&mut message));
            let inputs =
                messages.iter().map(|message| message.chunks(unit * random.random_range(1..80)).collect());
            let mut states = vec![Md5State::new(); streams];
            update_all(Md5Many::new(), &mut states, inputs.collect());
            for (state, message) in states.iter().zip(&messages) {
                assert_eq!(state.finalize(), md5::Md5::digest(message)[..]);
            }
        }
    }

    #[tokio::test]
    async fn every_stream_is_answered_whether_or_not_its_company_comes() {
        let pool = &Md5Pool::new(1);
        let upload = async |seed: u8| {
            let (mut stream, piece) = (Md5Stream::from(Md5State::new()), vec![seed; 100_000]);
            for _ in 0..seed {
                pool.update(&mut stream, Arc::new(bytes::Bytes::from(piece.clone()))).await.unwrap();
            }
            assert_eq!(stream.state.finalize(), md5::Md5::digest(piece.repeat(seed.into()))[..]);
        };
        futures_util::future::join_all((0..20).map(upload)).await;
    }
}
