//! The places for connections. When they are all taken, a newcomer gets that of the stranger who has had one longest.
//!
//! A connection is a stranger's from its start, and from the head of each request, until that shows a key or a token.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// The time that a client has to say who it is, however many others are waiting.
const GRACE: Duration = Duration::from_secs(1);

const POLL: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Lobby {
    places: Arc<Semaphore>,
    strangers: Arc<Mutex<Strangers>>,
}

#[derive(Debug, Default)]
struct Strangers {
    tickets: u64,
    /// By their tickets: since when each is one, and how it is told to go.
    present: BTreeMap<u64, (Instant, Arc<Notify>)>,
}

/// The client on one connection.
#[derive(Debug, Clone)]
pub struct Guest {
    strangers: Arc<Mutex<Strangers>>,
    /// While it is a stranger.
    ticket: Arc<Mutex<Option<u64>>>,
    dismissal: Arc<Notify>,
}

/// A connection has it until it ends.
#[derive(Debug)]
pub struct Seat {
    pub guest: Guest,
    _place: OwnedSemaphorePermit,
}

impl Lobby {
    pub fn new(places: usize) -> Self {
        Self { places: Arc::new(Semaphore::new(places)), strangers: Arc::default() }
    }

    pub async fn seat(&self) -> Seat {
        let place = loop {
            if self.places.available_permits() == 0 {
                self.dismiss_one();
            }
            if let Ok(Ok(place)) = tokio::time::timeout(POLL, self.places.clone().acquire_owned()).await {
                break place;
            }
        };
        let guest =
            Guest { strangers: self.strangers.clone(), ticket: Arc::default(), dismissal: Arc::default() };
        guest.doubt();
        Seat { guest, _place: place }
    }

    fn dismiss_one(&self) {
        let mut strangers = self.strangers.lock();
        if let Some(first) = strangers.present.first_entry().filter(|first| first.get().0.elapsed() >= GRACE)
        {
            first.remove().1.notify_one();
        }
    }
}

impl Guest {
    /// One who is a stranger already gets no new grace, or asking often would keep a place for good.
    pub fn doubt(&self) {
        self.ticket.lock().get_or_insert_with(|| {
            let Strangers { tickets, present } = &mut *self.strangers.lock();
            *tickets += 1;
            present.insert(*tickets, (Instant::now(), self.dismissal.clone()));
            *tickets
        });
    }

    pub fn recognise(&self) {
        if let Some(ticket) = self.ticket.lock().take() {
            self.strangers.lock().present.remove(&ticket);
        }
    }

    pub fn is_stranger(&self) -> bool {
        self.ticket.lock().is_some()
    }

    pub async fn dismissal(&self) {
        self.dismissal.notified().await
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.guest.recognise();
    }
}
