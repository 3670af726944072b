//! Assertions and helpers that the tests share.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::path::{Path, PathBuf};

pub use serde_json::{Value, json};

pub use crate::server::*;

/// Turns off background repairs, for tests that count damage.
pub const NO_HEALING: [(&str, &str); 2] = [("SCRUB", "false"), ("REPAIR_ON_READ", "false")];

impl Server {
    pub fn remove_catalog(&mut self) {
        self.kill();
        for name in ["catalog.db", "catalog.db-wal", "catalog.db-shm"] {
            _ = std::fs::remove_file(self.data().join(name));
        }
    }

    /// Stops the server, rebuilds, and starts it again. Returns the rebuild's report.
    #[track_caller]
    pub fn rebuild(&mut self) -> Value {
        self.kill();
        let (code, report, log) = self.run(&["rebuild-catalog", "--json"]);
        assert_eq!(code, 0, "{log}");
        self.restart();
        serde_json::from_str(&report).unwrap()
    }

    /// The id and reason of each unaccounted version.
    pub fn unaccounted(&self) -> Vec<String> {
        let page = self.call("GET /v1/admin/unaccounted").ok();
        let describe = |version: &Value| format!("{} {}", version["id"], version["reason"]).replace('"', "");
        let mut all: Vec<_> = page["versions"].as_array().unwrap().iter().map(describe).collect();
        all.sort();
        all
    }

    #[track_caller]
    pub fn assert_holds(&self, id: &str, expected: &[u8]) {
        let answer = self.call(&format!("GET /v1/messages/{id}"));
        assert_eq!(answer.status, 200, "{id}: {}", String::from_utf8_lossy(&answer.bytes));
        assert!(answer.bytes == expected, "{id} came back different");
    }

    /// Asserts that a local read gives the right bytes, and returns its JSON.
    #[track_caller]
    pub fn assert_symbol(&self, info: &Value, message: &[u8], index: usize, query: &str) -> Value {
        let read = self
            .call(&format!("GET /v1/messages/{}/symbols/{index}?{query}", info["id"].as_str().unwrap()))
            .ok();
        assert_eq!(
            read["hex"],
            hex::encode(message.chunks(number(&info["symbol_size"])).nth(index).unwrap()),
            "{read}"
        );
        read
    }

    #[track_caller]
    pub fn repair(&self, id: &str) -> Value {
        self.call(&format!("POST /v1/admin/messages/{id}/repair")).ok()
    }

    #[track_caller]
    pub fn compact(&self) -> Value {
        let report = self.call("POST /v1/admin/compact").ok();
        assert_eq!(report["failed"], 0, "{report}");
        report
    }

    #[track_caller]
    pub fn simulate(&self, devices: impl IntoIterator<Item = usize>, simulation: Value) {
        for device in devices {
            send(self.request(&format!("PUT /v1/admin/devices/{device}")).body(simulation.to_string())).ok();
        }
    }

    #[track_caller]
    pub fn range(&self, id: &str, bytes: Range<usize>) -> Vec<u8> {
        let request = self.request(&format!("GET /v1/messages/{id}"));
        let answer = send(request.header("range", format!("bytes={}-{}", bytes.start, bytes.end - 1)));
        assert_eq!(answer.status, 206, "{}", String::from_utf8_lossy(&answer.bytes));
        answer.bytes
    }

    /// A metric by its name and labels, without the prefix.
    #[track_caller]
    pub fn metric(&self, name: &str) -> usize {
        let text = String::from_utf8(self.call("GET /metrics").bytes).unwrap();
        text.lines().find_map(|line| line.strip_prefix(&format!("tannery_{name} "))).unwrap().parse().unwrap()
    }

    pub fn device_report(&self, device: usize) -> Value {
        self.call("GET /v1/admin/devices").ok()["devices"][device].take()
    }

    /// Makes a folder of `tests/fixtures` the data directory.
    pub fn copy_fixture(&self, name: &str) {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
        assert!(
            std::process::Command::new("cp")
                .arg("-R")
                .arg(fixture)
                .arg(self.data())
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn only_shard(&self, device: usize) -> PathBuf {
        let is_shard = |path: &PathBuf| path.extension().is_some_and(|extension| extension == "shard");
        files_in(&self.device(device)).into_iter().find(is_shard).unwrap()
    }

    /// Waits until there are this many of [`Self::files`], since shards go only once the log says so.
    #[track_caller]
    pub fn await_files(&self, count: usize) {
        eventually(&format!("there are {count} files"), || (self.files().len() == count).then_some(()));
    }

    /// Takes the latest changes out of the log, as if the stopped server had not written them yet.
    pub fn cut_log_back_to(&self, kept: &[PathBuf]) {
        let later = self.log_files().into_iter().filter(|path| !kept.contains(path));
        later.for_each(|path| std::fs::remove_file(path).unwrap());
    }

    pub fn log_files(&self) -> Vec<PathBuf> {
        (0..32)
            .flat_map(|device| all_files_in(&self.device(device)))
            .filter(|path| is_segment(path))
            .collect()
    }

    /// Leaves the stopped server as a crash does that comes between a write's last shard and its commit.
    pub fn cut_off(&mut self, id: &str, write: impl FnOnce(&Self)) {
        self.stop();
        self.restart();
        let (catalog, log) = (crate::database::Database::of(self), self.log_files());
        catalog.back_up();
        write(self);
        self.kill();
        let row = catalog.run(&format!(
            "SELECT quote(version) || ', ''writing'', ' || quote(message) || ', ' || sequence || ', ' || epoch
             FROM blobs WHERE state = 'live' AND message = '{id}' ORDER BY sequence"
        ));
        catalog.restore();
        catalog.run(&format!(
            "INSERT INTO blobs (version, state, message, sequence, epoch) VALUES ({})",
            row.last().unwrap()
        ));
        self.cut_log_back_to(&log);
    }

    /// Every shard and partial file, but for the log.
    pub fn files(&self) -> Vec<PathBuf> {
        (0..32).flat_map(|device| files_in(&self.device(device))).collect()
    }

    /// The size of [`Self::files`] together.
    pub fn stored_bytes(&self) -> u64 {
        self.files().iter().filter_map(|path| Some(path.metadata().ok()?.len())).sum()
    }

    /// Whether these bytes lie in a file on the devices.
    pub fn has_on_devices(&self, bytes: &[u8]) -> bool {
        let mut contents = self.files().into_iter().filter_map(|path| std::fs::read(path).ok());
        contents.any(|content| content.windows(bytes.len()).any(|window| window == bytes))
    }

    /// The hash of each of [`Self::files`].
    pub fn snapshot(&self) -> BTreeMap<PathBuf, String> {
        self.files()
            .into_iter()
            .filter_map(|path| Some((path.clone(), blake3::hash(&std::fs::read(path).ok()?).to_string())))
            .collect()
    }

    /// A connection on which the head of a request has been sent.
    pub fn begin(&self, line: &str, headers: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(stream, "{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n").unwrap();
        stream
    }

    /// Runs a command to its end: the exit code, standard output and standard error.
    pub fn run(&self, arguments: &[&str]) -> (i32, String, String) {
        let output = self
            .command(arguments)
            .env("TANNERY_URL", if self.url.is_empty() { "localhost" } else { &self.url })
            .output()
            .unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        (output.status.code().unwrap(), stdout, stderr)
    }
}

impl Answer {
    /// Asserts that this is a problem with this status and code, whose detail has these words.
    #[track_caller]
    pub fn assert_problem(&self, status: u16, code: &str, words: &str) {
        let problem = self.json();
        assert_eq!((self.status, problem["code"].as_str()), (status, Some(code)), "{problem}");
        assert_eq!(self.header("content-type"), "application/problem+json");
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    }
}

#[track_caller]
pub fn number(value: &Value) -> usize {
    value.as_u64().unwrap() as usize
}

/// Removes a directory, though a server may be adding a segment to it.
pub fn remove_all(directory: impl AsRef<Path>) -> std::io::Result<()> {
    loop {
        match std::fs::remove_dir_all(&directory) {
            Err(error) if error.kind() == std::io::ErrorKind::DirectoryNotEmpty => {}
            outcome => return outcome,
        }
    }
}

pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

/// The status of the response on a raw connection.
pub fn status_on(stream: &mut TcpStream) -> u16 {
    let mut start = [0; 12];
    stream.read_exact(&mut start).unwrap();
    std::str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

/// The test server that a variable names. Without one, the test is reported as skipped.
pub fn service(variable: &str, test: &str) -> Option<url::Url> {
    let url = std::env::var(variable).ok();
    if url.is_none() {
        report_skipped(&format!("{test}, because {variable} is not set"));
    }
    Some(url?.parse().unwrap())
}

/// Says what was skipped, past the test runner's capture of output.
pub fn report_skipped(what: &str) {
    std::io::stderr().write_all(format!("skipped: {what}\n").as_bytes()).unwrap();
}
