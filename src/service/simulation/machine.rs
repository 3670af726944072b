//! The host on which the simulated service runs. It counts the steps, and fails or dies at a chosen one.
//!
//! A dead process is one whose every further step fails without effect. The code runs on, but
//! nothing that it does can be seen after the restart.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use rand::{RngExt, SeedableRng};

use super::Random;
use super::database::{Backup, Database};
use super::disk::Disk;
use super::turns::Turns;
use crate::device::BlobName;
use crate::host::{Host, RealHost};

/// What befalls a step, in place of its effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mishap {
    /// It fails, and the process lives. Just after a commit, this is a commit whose answer is lost.
    Error,
    Kill,
    PowerCut,
}

/// What happens at which step of one operation. A crash or backup whose step is not reached comes at its end.
#[derive(Debug, Clone, Copy, Default)]
pub struct Plan {
    pub mishap: Option<(usize, Mishap)>,
    pub backup: Option<usize>,
}

#[derive(Debug)]
pub struct Machine {
    state: Mutex<State>,
    pub turns: Turns,
}

#[derive(Debug)]
pub struct State {
    pub disk: Disk,
    pub clock: Duration,
    /// The most that the service has seen the clock show.
    pub latest_reading: Duration,
    pub catalog: Option<Database>,
    pub backup: Option<Backup>,
    /// The names that were given to blobs.
    pub versions: Vec<BlobName>,
    /// The steps of the current operation.
    pub steps: usize,
    plan: Plan,
    names: Random,
}

impl State {
    pub fn back_up(&self) -> Backup {
        self.catalog.as_ref().expect("the store has a catalog").back_up()
    }
}

impl Machine {
    pub fn new(seed: u64) -> Self {
        let (disk, catalog, backup, versions, steps, plan) = Default::default();
        let (clock, names) = (Duration::from_secs(2_000_000_000), Random::seed_from_u64(seed));
        let state = Mutex::new(State {
            disk,
            clock,
            latest_reading: clock,
            catalog,
            backup,
            versions,
            steps,
            plan,
            names,
        });
        Self { state, turns: Turns::default() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn begin(&self, plan: Plan) {
        let mut state = self.state();
        (state.plan, state.steps) = (plan, 0);
    }

    /// Ends the operation, and says whether its mishap came before that.
    pub fn end(&self) -> bool {
        let mut state = self.state();
        let plan = std::mem::take(&mut state.plan);
        if plan.backup.is_some() {
            state.backup = Some(state.back_up());
        }
        plan.mishap.is_some_and(|(step, _)| step < state.steps)
    }

    fn step<T>(&self, act: impl FnOnce() -> io::Result<T>, note: impl FnOnce(&mut Disk)) -> io::Result<T> {
        let mut state = self.state();
        let step = state.steps;
        state.steps += 1;
        if state.plan.backup.take_if(|due| *due == step).is_some() {
            state.backup = Some(state.back_up());
        }
        if state.plan.mishap.is_some_and(|(due, mishap)| due == step || due < step && mishap != Mishap::Error)
        {
            return Err(rustix::io::Errno::IO.into());
        }
        act().inspect(|_| note(&mut state.disk))
    }
}

impl Host for Machine {
    fn since_1970(&self) -> Duration {
        let mut state = self.state();
        state.latest_reading = state.latest_reading.max(state.clock);
        state.clock
    }

    fn sleep(&self, time: Duration) -> BoxFuture<'_, ()> {
        self.state().clock += time;
        Box::pin(self.turns.pause())
    }

    /// The limit runs out at the client's next turn.
    fn wait<'a>(&'a self, event: BoxFuture<'a, ()>, _: Duration) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            if event.now_or_never().is_none() {
                self.turns.pause().await;
            }
        })
    }

    fn new_blob_name(&self) -> BlobName {
        let mut state = self.state();
        let version = BlobName(state.names.random());
        state.versions.push(version);
        version
    }

    fn random_bits(&self) -> u128 {
        self.state().names.random()
    }

    fn interlude(&self) -> Option<BoxFuture<'_, ()>> {
        Some(Box::pin(self.turns.pause()))
    }

    fn is_sequential(&self) -> bool {
        true
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        self.step(|| RealHost.create(path), |disk| disk.create(path))
    }

    fn append(&self, path: &Path, file: &File, bytes: &[u8]) -> io::Result<()> {
        self.step(|| RealHost.append(path, file, bytes), |disk| disk.append(path, bytes))
    }

    fn sync_file(&self, path: &Path, _: &File) -> io::Result<()> {
        self.step(|| Ok(()), |disk| disk.sync_file(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.step(|| RealHost.rename(from, to), |disk| disk.rename(from, Some(to)))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.step(|| RealHost.remove(path), |disk| disk.rename(path, None))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.step(|| RealHost.create_directory(path), |disk| disk.create_directory(path))
    }

    fn sync_tree(&self, path: &Path) -> io::Result<()> {
        self.step(|| fs::metadata(path).map(drop), |disk| disk.sync_tree(path))
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.step(|| fs::metadata(path).map(drop), |disk| disk.sync_directory(path))
    }

    fn around_commit(&self) -> io::Result<()> {
        self.step(|| Ok(()), |_| ())
    }
}
