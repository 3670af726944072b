//! wrk, nginx, and large uploads.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command};

use bytes::Bytes;
use reqwest::blocking::Body;
use rustix::process::{Pid, Signal, kill_process};

use crate::s3_client::WITH_S3;
use crate::server::{Server, eventually};

const SECONDS: u32 = 2;

/// As nginx is run without its access log, Tannery is run without its request log.
pub const QUIET: [(&str, &str); 2] = [("SCRUB", "false"), ("LOG", "warn,tannery::cli=info")];

pub fn quiet_server() -> Server {
    let mut server = Server::stopped(&QUIET);
    server.restart();
    server
}

/// As `tannery init` makes it for 16 disks.
pub fn sealed_server() -> Server {
    let mut server =
        Server::stopped(&[&WITH_S3[..], &QUIET, &[("PARITY", "4"), ("KEY_FILE", "key")]].concat());
    assert!(server.command(&["keygen", "key"]).output().unwrap().status.success());
    server.restart();
    server
}

#[derive(Debug, Clone, Copy)]
pub struct Load {
    pub requests: f64,
    pub requests_per_second: f64,
    pub bytes_per_second: f64,
}

/// Runs wrk on one thread. `request` is a Lua expression that gives the path, and optionally after
/// a comma a table of headers; it is evaluated beforehand for each of many requests.
pub fn wrk(url: &str, connections: usize, request: &str) -> Load {
    let script = tempfile::NamedTempFile::new().unwrap();
    let lua = format!(
        "local all, turn = {{}}, 0
         function init() for i = 1, 50000 do all[i] = wrk.format('GET', {request}) end end
         function request() turn = turn % #all + 1 return all[turn] end
         function done(s) local e = s.errors
           print('result', s.requests, s.bytes, s.duration, e.connect + e.read + e.write + e.status + e.timeout) end"
    );
    std::fs::write(&script, lua).unwrap();
    let arguments = [
        "-t1".into(),
        format!("-c{connections}"),
        format!("-d{SECONDS}s"),
        "--timeout=60s".into(),
        url.into(),
    ];
    let output = Command::new("wrk")
        .arg("-s")
        .arg(script.path())
        .args(arguments)
        .output()
        .expect("wrk must be installed");
    let text = String::from_utf8_lossy(&output.stdout);
    let figures: Vec<f64> = text
        .split_once("result")
        .unwrap()
        .1
        .split_whitespace()
        .map(|figure| figure.parse().unwrap())
        .collect();
    let &[requests, bytes, microseconds, 0.0] = &figures[..] else { panic!("requests failed: {text}") };
    Load {
        requests,
        requests_per_second: requests / microseconds * 1e6,
        bytes_per_second: bytes / microseconds * 1e6,
    }
}

pub struct Nginx {
    process: Child,
    pub url: String,
}

impl Nginx {
    /// Serves the files in `root`, with a worker for each core.
    pub fn start(root: &Path) -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path tmp;"))
            .concat();
        let config = format!(
            "{user} daemon off; worker_processes auto; pid nginx.pid; events {{}}
             http {{ access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; open_file_cache max=10;
                     {temporary} server {{ listen {address} reuseport; root .; }} }}"
        );
        std::fs::write(root.join("nginx.conf"), config).unwrap();
        let process =
            Command::new("nginx").arg("-p").arg(root).args(["-c", "nginx.conf", "-e", "stderr"]).spawn();
        let nginx =
            Self { process: process.expect("nginx must be installed"), url: format!("http://{address}") };
        eventually("nginx listens", || TcpStream::connect(address).ok());
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        _ = kill_process(Pid::from_child(&self.process), Signal::TERM);
        _ = self.process.wait();
    }
}

pub fn in_threads(count: usize, work: impl Fn(usize) + Sync) {
    let work = &work;
    std::thread::scope(|scope| (0..count).for_each(|thread| _ = scope.spawn(move || work(thread))));
}

/// A body of `size` bytes that repeats `block`, so that making it costs next to nothing.
pub fn repeated(block: &Bytes, size: usize) -> Body {
    struct Cycle(Bytes, usize);

    impl Read for Cycle {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            let count = (&self.0[self.1..]).read(buffer)?;
            self.1 = (self.1 + count) % self.0.len();
            Ok(count)
        }
    }

    Body::sized(Cycle(block.clone(), 0).take(size as u64), size as u64)
}
