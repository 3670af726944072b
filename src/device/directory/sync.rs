//! One sync of a directory for all who wait for one.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

#[derive(Debug, Default)]
pub struct SharedSync {
    requests: AtomicU64,
    /// How many requests had been made when the last successful sync began.
    covered: Mutex<u64>,
}

impl SharedSync {
    /// Returns once a `sync` has succeeded that began after this call did.
    pub fn run(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let request = self.requests.fetch_add(1, Ordering::SeqCst) + 1;
        let mut covered = self.covered.lock();
        if *covered < request {
            let waiting = self.requests.load(Ordering::SeqCst);
            sync()?;
            *covered = waiting;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn those_who_come_during_a_sync_share_the_next_and_a_failure_covers_nobody() {
        for (failures, expected) in [(0, 1), (1, 2)] {
            let (shared, syncs) = (SharedSync::default(), AtomicU64::new(0));
            let sync = || match syncs.fetch_add(1, Ordering::SeqCst) < failures {
                true => Err(io::Error::other("failed")),
                false => Ok(()),
            };
            thread::scope(|scope| {
                let first = shared.run(|| {
                    (0..5).for_each(|_| _ = scope.spawn(|| shared.run(sync)));
                    while shared.requests.load(Ordering::SeqCst) < 6 {
                        thread::yield_now();
                    }
                    Ok(())
                });
                first.unwrap();
            });
            assert_eq!(syncs.into_inner(), expected);
        }
    }
}
