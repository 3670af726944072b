//! Removing temporary files when a signal ends the process, which skips their destructors.

use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};

static DOOMED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Makes a temporary file or directory that Ctrl-C, SIGTERM or a closed terminal will not leave behind.
pub fn temporary<T: AsRef<Path>>(create: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    // The lock keeps a signal waiting until the path is known.
    let mut doomed = DOOMED.lock();
    if doomed.is_empty() {
        watch_signals()?;
    }
    let created = create()?;
    doomed.push(created.as_ref().to_owned());
    Ok(created)
}

fn watch_signals() -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let ignored = ignored_signals();
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let number = kind.as_raw_value();
        if ignored >> (number - 1) & 1 == 1 {
            continue;
        }
        let mut arrivals = runtime.block_on(async { signal(kind) })?;
        runtime.spawn(async move {
            arrivals.recv().await;
            let doomed = DOOMED.lock();
            for path in doomed.iter() {
                _ = std::fs::remove_file(path).or_else(|_| std::fs::remove_dir_all(path));
            }
            std::process::exit(128 + number);
        });
    }
    std::thread::Builder::new().spawn(move || runtime.block_on(std::future::pending::<()>())).map(drop)
}

/// A bit for each signal that the process was told to ignore, as by `nohup`.
fn ignored_signals() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0)
}
