//! The right to work on a codeword, and the memory for it.
//!
//! Workers ration the processor, which one that waits for a device does not use. So it gets a stand-in for
//! that time, whose memory comes out of the buffers'.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::budget::{Budget, Reservation};
use crate::code::{CodeError, Codeword, StoredCode};
use crate::device::{LONG_WAIT, long_waits};

/// How often a request without a worker looks whether it may have a stand-in.
const STAND_IN_POLL: Duration = Duration::from_millis(100);

/// The workers for codewords of one class of size.
#[derive(Debug)]
pub(super) struct Lane {
    pub turns: Arc<Semaphore>,
    roster: Arc<Mutex<Roster>>,
}

#[derive(Debug, Default)]
struct Roster {
    /// When each busy worker began, stand-ins included.
    began: Vec<Instant>,
    stand_ins: usize,
    /// At most one for each idle worker.
    spare_memory: Vec<Codeword>,
}

#[derive(Debug)]
pub(in crate::service) struct Worker {
    memory: Option<Codeword>,
    roster: Arc<Mutex<Roster>>,
    began: Instant,
    place: Place,
}

#[derive(Debug)]
#[expect(dead_code, reason = "they are only held")]
enum Place {
    Regular(OwnedSemaphorePermit),
    StandIn(Reservation),
}

impl Lane {
    pub fn new(workers: usize) -> Self {
        Self { turns: Arc::new(Semaphore::new(workers)), roster: Arc::default() }
    }

    /// Waits for a worker without limit.
    pub async fn worker(&self, budget: &Arc<Budget>, codeword_bytes: usize) -> Option<Worker> {
        let stand_in = async {
            loop {
                tokio::time::sleep(STAND_IN_POLL).await;
                if let Some(worker) = self.stand_in(budget, codeword_bytes) {
                    return worker;
                }
            }
        };
        tokio::select! {
            biased;
            turn = self.turns.clone().acquire_owned() => {
                let place = Place::Regular(turn.ok()?);
                let mut roster = self.roster.lock();
                let memory = roster.spare_memory.pop();
                Some(self.enlist(&mut roster, place, memory))
            }
            worker = stand_in => Some(worker),
        }
    }

    fn stand_in(&self, budget: &Arc<Budget>, codeword_bytes: usize) -> Option<Worker> {
        let mut roster = self.roster.lock();
        // A worker may also be long about its work because the processor is busy, which more of them would not help.
        let overdue = roster.began.iter().filter(|began| began.elapsed() > LONG_WAIT).count();
        if roster.stand_ins >= overdue.min(long_waits()) {
            return None;
        }
        // The codeword, and its records on their way to or from the devices.
        let place = Place::StandIn(budget.reserve_at_once(2 * codeword_bytes)?);
        roster.stand_ins += 1;
        Some(self.enlist(&mut roster, place, None))
    }

    fn enlist(&self, roster: &mut Roster, place: Place, memory: Option<Codeword>) -> Worker {
        let began = Instant::now();
        roster.began.push(began);
        Worker { memory, roster: self.roster.clone(), began, place }
    }

    /// Frees the memory that is kept for the next codeword.
    pub fn tidy(&self) {
        let memory = std::mem::take(&mut self.roster.lock().spare_memory);
        drop(memory);
    }
}

impl Worker {
    /// A codeword of this shape, holding whatever was last put in it.
    pub fn codeword(
        &mut self,
        code: &Arc<StoredCode>,
        symbol_size: usize,
    ) -> std::result::Result<&mut Codeword, CodeError> {
        let mut codeword =
            self.memory.take().map_or_else(|| Codeword::zeroed(code.clone(), symbol_size), Ok)?;
        codeword.reshape(code, symbol_size)?;
        Ok(self.memory.insert(codeword))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let mut roster = self.roster.lock();
        if let Some(place) = roster.began.iter().position(|&began| began == self.began) {
            roster.began.swap_remove(place);
        }
        match self.place {
            Place::Regular(_) => roster.spare_memory.extend(self.memory.take()),
            Place::StandIn(_) => roster.stand_ins -= 1,
        }
    }
}
