//! Small requests amid all that could starve them: slow clients, large copies, degraded reads and a slow device.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::load::{QUIET, in_threads, repeated};
use crate::proxy::{Link, Proxy};
use crate::report::{Target, heading, row, seconds};
use crate::s3_client::{S3, WITH_S3};
use crate::scale::memory_row;
use crate::server::{Server, random_bytes, send, try_send};

const MAX_REQUESTS: usize = 256;
const MEMORY_CAP_MIB: f64 = 1024.0;

const LARGE_BYTES: usize = 45_000_000;
const LOAD_TIME: Duration = Duration::from_secs(20);

/// With the two clients that are timed, these come to a few short of `max_requests`.
const SLOW_UPLOADS: usize = 190;
const SLOW_DOWNLOADS: usize = 22;
const COPIES: usize = 32;
const DEGRADED_READS: usize = 4;

const PART_LISTS: usize = 128;

pub fn run() {
    heading();
    crowd();
    part_lists();
    slow_device();
}

fn start(settings: &[(&str, &str)]) -> (Server, S3) {
    let server = Server::start(&[&QUIET[..], &WITH_S3, &[("REPAIR_ON_READ", "false")], settings].concat());
    let s3 = S3::of(&server);
    s3.put("/box", "");
    (server, s3)
}

/// In milliseconds, ascending.
struct Times(Vec<f64>);

impl Times {
    fn of(goes_on: impl Fn(usize) -> bool, work: impl Fn()) -> Self {
        let turns = (0..).take_while(|&turn| goes_on(turn));
        let paced = turns.inspect(|_| sleep(Duration::from_millis(20)));
        let mut times: Vec<f64> = paced.map(|_| 1e3 * seconds(&work)).collect();
        times.sort_by(f64::total_cmp);
        Self(times)
    }

    fn median(&self) -> f64 {
        self.0[self.0.len() / 2]
    }

    fn longest(&self) -> f64 {
        self.0[self.0.len() - 1]
    }
}

fn crowd() {
    let (server, s3) = start(&[("MAX_REQUESTS", &MAX_REQUESTS.to_string())]);
    s3.put("/box/large", random_bytes(LARGE_BYTES, 1));
    let small = Bytes::from(random_bytes(4096, 2));
    server.put("small", small.clone());
    send(server.request("PUT /v1/admin/devices/0").body(r#"{"state": "offline"}"#)).ok();
    let get = || assert!(server.call("GET /v1/messages/small").bytes == small);
    let put = || _ = server.put("written", small.clone());
    let [idle_gets, idle_puts] = [&get as &dyn Fn(), &put].map(|work| Times::of(|turn| turn < 100, work));

    let (is_loaded, failures, finished) =
        (AtomicBool::new(true), Mutex::new(Vec::new()), Mutex::new(Vec::new()));
    let repeat = |what: &'static str, work: &dyn Fn() -> bool| {
        while is_loaded.load(Relaxed) {
            if work() { &finished } else { &failures }.lock().push(what);
        }
    };
    let copy = |number: usize| {
        let answer = s3.send(&format!("PUT /box/{number}"), &[("x-amz-copy-source", "/box/large")], "");
        !answer.elements("ETag").is_empty()
    };
    let read = || {
        try_send(server.request("GET /v1/messages/box%2Flarge"))
            .is_ok_and(|all| all.bytes.len() == LARGE_BYTES)
    };
    let (gets, puts, refusals) = thread::scope(|scope| {
        scope.spawn(|| trickle(&server, &is_loaded));
        sleep(Duration::from_secs(3));
        scope.spawn(|| in_threads(COPIES, |number| repeat("copy", &|| copy(number))));
        scope.spawn(|| in_threads(DEGRADED_READS, |_| repeat("read", &read)));
        let began = std::time::Instant::now();
        let puts = scope.spawn(move || Times::of(|_| began.elapsed() < LOAD_TIME, put));
        let gets = Times::of(|_| began.elapsed() < LOAD_TIME, get);
        let puts = puts.join();
        is_loaded.store(false, Relaxed);
        (gets, puts.unwrap(), refusals(&server))
    });
    for (what, loaded, idle) in [("GET", &gets, &idle_gets), ("PUT", &puts, &idle_puts)] {
        let medians = [loaded.median(), idle.median()];
        row(&format!("A 4 KiB {what} in the crowd, against alone"), medians, "ms", Target::AtMost(5.0));
        row("The slowest of them, against 2 s", [loaded.longest(), 2000.0], "ms", Target::AtMost(1.0));
    }
    let times = [refusals.median(), idle_gets.median()];
    row("A refusal at `max_requests`, against a GET alone", times, "ms", Target::AtMost(5.0));
    for what in ["copy", "read"] {
        let [good, bad] =
            [&finished, &failures].map(|all| all.lock().iter().filter(|kind| **kind == what).count());
        let counts = [good as f64, (good + bad) as f64];
        row(
            &format!("A degraded {what} of 45 MB succeeds, against all tried"),
            counts,
            "times",
            Target::AtLeast(1.0),
        );
    }
    memory_row("the crowd", &server, MEMORY_CAP_MIB);
}

fn begin(server: &Server, line: &str, length: usize) -> TcpStream {
    let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    write!(stream, "{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n").unwrap();
    stream
}

/// Uploads at 10 KB/s and downloads at 160 KB/s, while the load lasts.
fn trickle(server: &Server, is_loaded: &AtomicBool) {
    let mut uploads =
        Vec::from_iter((0..SLOW_UPLOADS).map(|_| begin(server, "PUT /v1/messages/slow", LARGE_BYTES)));
    let mut downloads =
        Vec::from_iter((0..SLOW_DOWNLOADS).map(|_| begin(server, "GET /v1/messages/box%2Flarge", 0)));
    downloads.iter().for_each(|stream| stream.set_nonblocking(true).unwrap());
    while is_loaded.load(Relaxed) {
        uploads.iter_mut().for_each(|stream| stream.write_all(&[0; 1000]).expect("a slow upload goes on"));
        for stream in &mut downloads {
            let read = stream.read(&mut [0; 16_000]).map_err(|error| error.kind());
            assert!(matches!(read, Ok(1..) | Err(io::ErrorKind::WouldBlock)), "a slow download ended");
        }
        sleep(Duration::from_millis(100));
    }
}

/// Takes every place, while the last of the crowd are at work.
fn refusals(server: &Server) -> Times {
    sleep(Duration::from_millis(500));
    let mut places = Vec::new();
    let mut fill = || {
        while server.call("GET /v1/messages/small").status != 503 {
            places.push(begin(server, "PUT /v1/messages/idle", 1));
        }
    };
    let mut times = Vec::new();
    while times.len() < 50 {
        fill();
        let mut status = 0;
        let time = seconds(|| status = server.call("GET /v1/messages/small").status);
        times.extend((status == 503).then_some(1e3 * time));
    }
    times.sort_by(f64::total_cmp);
    Times(times)
}

fn part_lists() {
    let (server, s3) = start(&[]);
    let upload = ("/box/k", &*s3.begin_upload("/box/k", &[]));
    let tags = vec![format!("\"{}\"", "0".repeat(140)); 10_000];
    in_threads(PART_LISTS, |_| assert_eq!(s3.complete(upload, &tags).elements("Code").len(), 1));
    memory_row("128 part lists of 2 MB", &server, MEMORY_CAP_MIB);
}

/// One of 16 devices is on S3, behind a link of 300 KB/s, while two large uploads follow one another.
fn slow_device() {
    let Ok(url) = std::env::var("TANNERY_TEST_S3") else {
        return eprintln!("skipped: a slow S3 device, because TANNERY_TEST_S3 is not set");
    };
    let (proxy, url) = Proxy::before(&url);
    let remote = url.replacen('?', &format!("/{}?", rand::random::<u64>()), 1);
    let devices = Vec::from_iter((0..15).map(|number| format!("data/devices/{number:02}")).chain([remote]));
    let (server, _) = start(&[("DEVICES", &devices.join(",")), ("REPAIR_ON_READ", "true")]);
    let block = Bytes::from(random_bytes(8 << 20, 1));
    let longest = |link: Link| {
        proxy.set(link);
        thread::scope(|scope| {
            let large = scope.spawn(|| {
                in_threads(2, |name| {
                    (0..3).for_each(|_| _ = server.put(&name.to_string(), repeated(&block, 128 << 20)))
                })
            });
            let put = |size| {
                Times::of(
                    |turn| turn == 0 || !large.is_finished(),
                    || _ = server.put("other", block.slice(..size)),
                )
            };
            thread::scope(|scope| {
                [4096, 4 << 20]
                    .map(|size| scope.spawn(move || put(size)))
                    .map(|times| times.join().unwrap().longest())
            })
        })
    };
    let (usual, slowed) = (longest(Link::Open), longest(Link::Throttled(300_000)));
    for (index, size) in ["4 KiB", "4 MiB"].into_iter().enumerate() {
        let work = format!("The slowest {size} PUT beside a slow S3 device, against 2 s more than without");
        row(&work, [slowed[index], usual[index] + 2000.0], "ms", Target::AtMost(1.0));
    }
    memory_row("a slow S3 device", &server, MEMORY_CAP_MIB);
}
