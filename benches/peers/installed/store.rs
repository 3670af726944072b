//! Either server behind one face, and wrk's load on it.

use std::cell::{Cell, RefCell};
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use super::{LARGE, Work};
use crate::load::{in_threads, sealed_server};
use crate::minio::Minio;
use crate::s3_client::S3;
use crate::server::{Server, eventually, random_bytes};

const SECONDS: u32 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Tannery,
    Minio,
    EncryptedMinio,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Objects {
    pub size: usize,
    pub count: usize,
}

pub struct Store {
    pub s3: S3,
    minio: Option<Minio>,
    /// Beside MinIO it does not run, and only lends its directory.
    pub server: Server,
    filled: RefCell<Vec<Objects>>,
    turns: Cell<usize>,
}

impl Objects {
    pub fn path(self, number: usize) -> String {
        format!("/box/{}/{number}", self.size)
    }
}

impl Store {
    pub fn start(kind: Kind) -> Self {
        let server = if kind == Kind::Tannery { sealed_server() } else { Server::stopped(&[]) };
        let minio =
            (kind != Kind::Tannery).then(|| Minio::start(&server.data(), kind == Kind::EncryptedMinio));
        let s3 = minio.as_ref().map_or_else(|| S3::of(&server), |minio| S3::at(&minio.address, &server));
        eventually("a bucket is made", || (s3.call("PUT /box").status == 200).then_some(()));
        // MinIO serves a moment before it encrypts.
        let is_encrypted = || s3.put("/box/probe", "x").headers.contains_key("x-amz-server-side-encryption");
        eventually("it encrypts if it should", || (is_encrypted() == (kind != Kind::Minio)).then_some(()));
        Self { s3, minio, server, filled: RefCell::default(), turns: Cell::new(0) }
    }

    pub fn disk(&self, number: usize) -> PathBuf {
        match self.minio {
            Some(_) => self.server.data().join((number + 1).to_string()),
            None => self.server.device(number),
        }
    }

    /// A file takes each one's place, so that nothing heals onto it.
    pub fn lose_disks(&self, numbers: [usize; 4]) {
        for disk in numbers.map(|number| self.disk(number)) {
            fs::rename(&disk, disk.with_extension("gone")).and_then(|()| fs::write(&disk, "")).unwrap();
        }
        assert!(self.s3.call(&format!("GET {}", LARGE.path(0))).bytes == random_bytes(LARGE.size, 1));
    }

    /// Stores the objects unless they are there, and reads them back.
    pub fn fill(&self, objects: Objects) {
        if self.filled.borrow().contains(&objects) {
            return;
        }
        self.filled.borrow_mut().push(objects);
        let (s3, bytes) = (&self.s3, bytes::Bytes::from(random_bytes(objects.size, 1)));
        let each = |call: &(dyn Fn(String) + Sync)| {
            in_threads(16, |thread| {
                (thread..objects.count).step_by(16).for_each(|number| call(objects.path(number)))
            })
        };
        each(&|path| _ = s3.put(&path, bytes.clone()));
        each(&|path| assert!(s3.call(&format!("GET {path}")).bytes == bytes));
    }

    /// The requests for each second of the server's processor time, and for each second of the clock.
    pub fn load(&self, work: Work, connections: usize) -> [f64; 2] {
        let get = |objects: Objects, length: Option<usize>| {
            self.fill(objects);
            let head = |_| {
                let start = length.map(|length| (rand::random_range(0..objects.size - length), length));
                let range =
                    start.map(|(start, length)| format!("Range: bytes={start}-{}\r\n", start + length - 1));
                self.head(
                    "GET",
                    &objects.path(rand::random_range(0..objects.count)),
                    &range.unwrap_or_default(),
                )
            };
            (Vec::from_iter((0..4000).map(head)), 0)
        };
        let turn = self.turns.replace(self.turns.get() + 1);
        let (heads, size) = match work {
            Work::Get(objects) => get(objects, None),
            Work::Range(length) => get(LARGE, Some(length)),
            Work::Put(size) => {
                let head = |number| {
                    self.head(
                        "PUT",
                        &format!("/box/new/{turn}/{number}"),
                        &format!("Content-Length: {size}\r\n"),
                    )
                };
                (Vec::from_iter((0..if size < 1 << 20 { 50_000 } else { 4000 }).map(head)), size)
            }
        };
        rustix::fs::sync();
        let before = self.settled_processor_time();
        let (requests, seconds) = self.wrk(&heads, &random_bytes(size, 2), connections);
        [requests / (self.settled_processor_time() - before), requests / seconds]
    }

    fn head(&self, method: &str, path: &str, headers: &str) -> String {
        let target = self.s3.presigned_target(&format!("{method} {path}?x-id=bench"));
        format!("{method} {target} HTTP/1.1\r\nHost: {}\r\n{headers}\r\n", self.s3.host)
    }

    /// In seconds, once the server is nearly idle. So it includes what a server does after it has answered.
    fn settled_processor_time(&self) -> f64 {
        let pid = self.minio.as_ref().map_or_else(|| self.server.pid(), Minio::pid);
        let ticks = || -> u64 {
            let status = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
            let fields = status.rsplit_once(')').unwrap().1.split_whitespace();
            fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
        };
        let mut last = ticks();
        for _ in 0..10 {
            std::thread::sleep(Duration::from_millis(150));
            if std::mem::replace(&mut last, ticks()) + 1 >= last {
                break;
            }
        }
        last as f64 / 100.0
    }

    /// The requests that were answered, and the seconds that they took. No upload is cut off at the end.
    fn wrk(&self, heads: &[String], body: &[u8], connections: usize) -> (f64, f64) {
        let folder = tempfile::tempdir().unwrap();
        let script = if body.is_empty() { include_str!("get.lua") } else { include_str!("put.lua") };
        let script = format!("local seconds = {SECONDS}\n{}{script}", include_str!("heads.lua"));
        for (name, bytes) in
            [("heads", heads.join("\0").as_bytes()), ("body", body), ("script", script.as_bytes())]
        {
            fs::write(folder.path().join(name), bytes).unwrap();
        }
        let limit = if body.is_empty() { SECONDS } else { 120 };
        let mut command = Command::new("wrk");
        command.args([
            "-t1",
            "-s",
            "script",
            "--timeout=120s",
            &format!("-c{connections}"),
            &format!("-d{limit}s"),
        ]);
        let output = command.arg(format!("http://{}", self.s3.host)).current_dir(&folder).output();
        let text = String::from_utf8(output.expect("wrk must be installed").stdout).unwrap();
        let figures = text.split_once("result").map_or("", |(_, figures)| figures).split_whitespace();
        let figures = Vec::from_iter(figures.map(|figure| figure.parse::<f64>().unwrap()));
        let &[requests, seconds, 0.0] = &figures[..] else { panic!("requests failed: {text}") };
        (requests, seconds)
    }
}
