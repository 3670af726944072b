//! Running several clients one at a time, in an order that a seed decides.
//!
//! A client runs until its next [`Turns::pause`], which the catalog makes on each side of every call.

use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use rand::RngExt;
use tokio::sync::{Notify, oneshot};

use super::Random;

#[derive(Debug, Default)]
pub struct Turns {
    /// There is none outside [`Self::interleave`].
    round: Mutex<Option<Round>>,
    paused: Notify,
}

#[derive(Debug)]
struct Round {
    running: usize,
    /// The one that ran last is last.
    waiting: Vec<oneshot::Sender<()>>,
}

impl Turns {
    pub async fn interleave(&self, clients: Vec<impl Future<Output = ()>>, random: &mut Random) {
        *self.round.lock() = Some(Round { running: clients.len(), waiting: Vec::new() });
        let clients = join_all(clients.into_iter().map(async |client| {
            self.pause().await;
            client.await;
            self.stop_running(None);
        }));
        // With long turns, one client can do a whole operation while another is stalled in the middle of one.
        let odds_of_switching = [0.05, 0.2, 0.6][random.random_range(0..3)];
        let direct = async {
            loop {
                self.paused.notified().await;
                let mut round = self.round.lock();
                let Round { running, waiting } = round.as_mut().expect("the round is on");
                let Some(last) = waiting.len().checked_sub(1) else { break };
                let next =
                    if random.random_bool(odds_of_switching) { random.random_range(0..=last) } else { last };
                *running += 1;
                waiting.remove(next).send(()).expect("a paused client waits");
            }
        };
        join(clients, direct).await;
        *self.round.lock() = None;
    }

    pub async fn pause(&self) {
        let (go, turn) = oneshot::channel();
        self.stop_running(Some(go));
        _ = turn.await;
    }

    fn stop_running(&self, go: Option<oneshot::Sender<()>>) {
        if let Some(round) = self.round.lock().as_mut() {
            round.waiting.extend(go);
            round.running -= 1;
            if round.running == 0 {
                self.paused.notify_one();
            }
        }
    }
}
