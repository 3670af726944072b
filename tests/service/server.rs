//! A `tannery serve` process in a temporary directory. The benchmarks use it too.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use reqwest::blocking::{Body, Client, RequestBuilder, Response};
use reqwest::header::HeaderMap;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_tannery");

/// Generous, since it only decides how soon a test that will fail anyway does so.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Server {
    pub root: TempDir,
    /// `TANNERY_*` variables, without the prefix.
    pub settings: Vec<(String, String)>,
    /// A command that the server's own is appended to.
    pub wrapper: Vec<String>,
    pub url: String,
    pub client: Client,
    pub process: Option<Child>,
    token: String,
}

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
}

impl Server {
    pub fn start(settings: &[(&str, &str)]) -> Self {
        let mut server = Self::stopped(settings);
        server.restart();
        server
    }

    pub fn stopped(settings: &[(&str, &str)]) -> Self {
        #[allow(deprecated)]
        let _ = rustls::crypto::ring::default_provider().install_default();
        Self {
            root: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(),
            settings: settings.iter().map(|&(key, value)| (key.into(), value.into())).collect(),
            wrapper: Vec::new(),
            url: String::new(),
            client: Client::builder().no_proxy().tls_certs_only([]).timeout(10 * PATIENCE).build().unwrap(),
            process: None,
            token: String::new(),
        }
    }

    /// `tannery ARGUMENTS`, in the server's directory and with its settings alone.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut words =
            self.wrapper.iter().map(String::as_str).chain([BINARY]).chain(arguments.iter().copied());
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .current_dir(&self.root)
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("TMPDIR", self.root.path());
        command.envs(self.settings.iter().map(|(key, value)| (format!("TANNERY_{key}"), value)));
        command
    }

    /// Kills the process if it runs, and starts another on the same data.
    pub fn restart(&mut self) {
        self.try_restart().unwrap_or_else(|log| panic!("the server did not start: {log}"));
    }

    /// Fails with the log if the server refuses to start.
    pub fn try_restart(&mut self) -> Result<(), String> {
        self.kill();
        let log = File::create(self.root.path().join("log")).unwrap();
        self.process = Some(self.command(&["serve", "--listen", "127.0.0.1:0"]).stderr(log).spawn().unwrap());
        self.url = eventually("the server listens", || {
            if self.process.as_mut().unwrap().try_wait().unwrap().is_some() {
                return Some(Err(self.log()));
            }
            Some(Ok(self.log().split_once("listening on ")?.1.split(['"', ' ', '\n']).next()?.to_owned()))
        })?;
        let given =
            self.settings.iter().find(|(key, _)| key == "ADMIN_TOKEN").map(|(_, token)| token.clone());
        let stored = || std::fs::read_to_string(self.data().join("admin-token")).unwrap().trim().to_owned();
        self.token = given.unwrap_or_else(stored);
        Ok(())
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    /// SIGTERM, and waits.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.process.take().unwrap().wait().unwrap()
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = process.kill();
            _ = process.wait();
        }
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.root.path().join("log")).unwrap_or_default()
    }

    pub fn data(&self) -> PathBuf {
        self.root.path().join("data")
    }

    pub fn device(&self, number: usize) -> PathBuf {
        self.data().join(format!("devices/{number:02}"))
    }

    /// A request from a line such as `GET /healthz`. Admin routes get the token, and so do those that S3 keys close.
    pub fn request(&self, line: &str) -> RequestBuilder {
        let (method, path) = line.split_once(' ').unwrap();
        let request = self.client.request(method.parse().unwrap(), format!("{}{path}", self.url));
        let has = |setting: &str| self.settings.iter().any(|(key, _)| key == setting);
        let may_reach_buckets = has("S3_SECRET_KEY") && !has("API_TOKEN") && path.starts_with("/v1/messages");
        if path.starts_with("/v1/admin") || may_reach_buckets {
            request.bearer_auth(&self.token)
        } else {
            request
        }
    }

    pub fn call(&self, line: &str) -> Answer {
        send(self.request(line))
    }

    /// Stores a message under `target`, an id with any query, and returns its info.
    #[track_caller]
    pub fn put(&self, target: &str, body: impl Into<Body>) -> Value {
        send(self.request(&format!("PUT /v1/messages/{target}")).body(body)).ok()
    }

    /// Returns how many positions were hit.
    #[track_caller]
    pub fn corrupt(&self, id: &str, faults: Value) -> u64 {
        let request = self.request(&format!("POST /v1/admin/messages/{id}/corrupt")).body(faults.to_string());
        send(request).ok()["corrupted"].as_u64().unwrap()
    }

    pub fn clear(&self, id: &str) {
        assert_eq!(self.call(&format!("DELETE /v1/admin/messages/{id}/faults")).status, 204);
    }

    /// The first number on the line of `/proc/PID/FILE` that starts with `field`.
    pub fn process_figure(&self, file: &str, field: &str) -> u64 {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.pid())).unwrap();
        text.lines()
            .find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok())
            .unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "The server's log ends:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(2000))..]
            );
        }
    }
}

pub fn send(request: RequestBuilder) -> Answer {
    try_send(request).unwrap()
}

/// Fails if the connection does, even in mid-body.
pub fn try_send(request: RequestBuilder) -> reqwest::Result<Answer> {
    let response: Response = request.send()?;
    Ok(Answer {
        status: response.status().as_u16(),
        headers: response.headers().clone(),
        bytes: response.bytes()?.into(),
    })
}

impl Answer {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.bytes).unwrap()
    }

    /// The JSON of a success.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!(self.status < 300, "{}: {}", self.status, String::from_utf8_lossy(&self.bytes));
        self.json()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }
}

/// Polls until `attempt` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Random bytes that depend on their number and the seed.
pub fn random_bytes(size: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; size];
    blake3::Hasher::new()
        .update(&seed.to_le_bytes())
        .update(&size.to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}

/// The files in a device's directory and its folders, other than its marker.
pub fn all_files_in(device: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(device).into_iter().flatten().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|path| if path.is_dir() { all_files_in(&path) } else { vec![path] });
    files.filter(|path| !path.ends_with(".tannery-device")).collect()
}

pub fn is_segment(path: &Path) -> bool {
    path.file_name().unwrap().to_string_lossy().starts_with("fffffff")
}

/// The same without the log. A partial file shows whose it is only once it has its header, or lasts.
pub fn files_in(device: &Path) -> Vec<PathBuf> {
    let is_data = |path: &PathBuf| {
        if path.extension().is_none_or(|extension| extension != "partial") {
            return !is_segment(path);
        }
        loop {
            let mut header = [0; 32];
            let Ok(mut file) = std::fs::File::open(path) else { return false };
            if std::io::Read::read_exact(&mut file, &mut header).is_ok() {
                return !hex::encode(&header[16..]).starts_with("fffffff");
            } else if file.metadata().unwrap().modified().unwrap().elapsed().unwrap_or_default()
                > Duration::from_millis(700)
            {
                return true;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    };
    all_files_in(device).into_iter().filter(is_data).collect()
}
