//! Front ends on S3 and PostgreSQL, if `TANNERY_TEST_S3` and `TANNERY_TEST_POSTGRES` name servers.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use sqlx::{AssertSqlSafe, Connection, Executor};
use url::Url;

use crate::support::*;

/// Stands before the S3 server, counts the range requests and their bytes, and can play dead.
#[derive(Default)]
struct Gate {
    requests: AtomicUsize,
    bytes: AtomicUsize,
    is_dead: AtomicBool,
    /// Range requests that got no answer.
    swallowed: AtomicUsize,
}

impl Gate {
    /// Returns the gate, and the S3 URL changed to lead through it.
    fn open(s3: &Url) -> (Arc<Self>, Url) {
        let endpoint: Url = s3.query_pairs().find(|(name, _)| name == "endpoint").unwrap().1.parse().unwrap();
        let (gate, listener, mut url) =
            (Arc::<Self>::default(), TcpListener::bind("127.0.0.1:0").unwrap(), s3.clone());
        url.set_query(Some(&format!("endpoint=http://{}", listener.local_addr().unwrap())));
        let (shared, target) = (gate.clone(), endpoint.socket_addrs(|| None).unwrap());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let server = TcpStream::connect(&target[..]).unwrap();
                for (from, to) in
                    [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)]
                {
                    let gate = shared.clone();
                    thread::spawn(move || (gate.relay(&from, &to), to.shutdown(Shutdown::Both)));
                }
            }
        });
        (gate, url)
    }

    fn relay(&self, from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let (mut from, mut line, mut is_partial) = (BufReader::new(from), Vec::new(), false);
        while !from.fill_buf()?.is_empty() {
            let mut arrived = vec![0; from.buffer().len()];
            from.read_exact(&mut arrived)?;
            for &byte in &arrived {
                line.push(byte);
                if byte == b'\n' {
                    self.note(
                        &String::from_utf8_lossy(&std::mem::take(&mut line)).to_lowercase(),
                        &mut is_partial,
                    );
                }
            }
            if !self.is_dead.load(SeqCst) {
                to.write_all(&arrived)?;
            }
        }
        Ok(())
    }

    fn note(&self, line: &str, is_partial: &mut bool) {
        // A range of the first byte is how the background tasks ask for a shard's size.
        if line.starts_with("range: bytes=") && !line.starts_with("range: bytes=0-0") {
            if self.is_dead.load(SeqCst) { &self.swallowed } else { &self.requests }.fetch_add(1, SeqCst);
        } else if let Some((_, status)) = line.split_once("http/1.1 ") {
            *is_partial = status.starts_with("206");
        } else if let Some(length) =
            line.strip_prefix("content-length: ").filter(|length| *is_partial && length.trim() != "1")
        {
            self.bytes.fetch_add(length.trim().parse().unwrap(), SeqCst);
        }
    }
}

/// Sixteen devices under a fresh prefix, each on the server that `url_of` gives.
fn devices<'a>(url_of: impl Fn(usize) -> &'a Url) -> String {
    let prefix = rand::random::<u64>();
    let device = |number: usize| url_of(number).as_str().replacen('?', &format!("/{prefix}/{number}?"), 1);
    (0..16).map(device).collect::<Vec<_>>().join(",")
}

#[test]
fn reads_from_s3_are_sublinear_and_counted_truthfully() {
    let Some(s3) = service("TANNERY_TEST_S3", "counting requests at an S3 server") else { return };
    let (gate, url) = Gate::open(&s3);
    let message = random_bytes(2_000_000, 1);
    for gap in ["0", "2KiB"] {
        let server = Server::start(&[
            ("DEVICES", &devices(|_| &url)),
            ("S3_MERGE_GAP", gap),
            ("S3_TIMEOUT", "1m"),
            NO_HEALING[0],
            NO_HEALING[1],
        ]);
        let info = server.put("m?vertices=1024", message.clone());
        server.corrupt("m", json!({"rate": 0.01, "seed": 1}));
        for decoder in ["adaptive", "checksum"] {
            let before = [&gate.requests, &gate.bytes].map(|count| count.load(SeqCst));
            let read = server.assert_symbol(&info, &message, 77, &format!("decoder={decoder}&seed=1"));
            let seen = [gate.requests.load(SeqCst) - before[0], gate.bytes.load(SeqCst) - before[1]];
            assert_eq!([number(&read["storage_requests"]), number(&read["bytes_read"])], seen);
            assert!(
                seen[0] <= number(&read["queries"]) && seen[1] < number(&info["stored_bytes"]) / 20,
                "{read}"
            );
        }
        server.assert_holds("m", &message);
        server.call("DELETE /v1/messages/m");
    }
}

#[test]
fn a_dead_endpoint_is_waited_for_once() {
    let Some(s3) = service("TANNERY_TEST_S3", "reading past a dead S3 endpoint") else { return };
    let (gate, url) = Gate::open(&s3);
    let addresses = devices(|number| if number < 2 { &url } else { &s3 });
    let (server, message) = (
        Server::start(&[("DEVICES", &addresses), ("S3_CONCURRENCY", "8"), ("REPAIR_ON_READ", "false")]),
        random_bytes(200_000, 1),
    );
    let info = server.put("m", message.clone());
    gate.is_dead.store(true, SeqCst);
    assert!(number(&server.assert_symbol(&info, &message, 5, "seed=1&decoder=adaptive")["rounds"]) > 3);
    server.assert_holds("m", &message);
    assert!(gate.swallowed.load(SeqCst) <= 2 * 8, "only the requests under way may wait, and retry once");
    assert_eq!(server.put("during", "x")["missing_devices"], json!([0, 1]));

    gate.is_dead.store(false, SeqCst);
    eventually("the message is whole", || {
        (server.call("GET /v1/messages/during/info").ok()["degraded"] == false).then_some(())
    });
}

#[test]
fn front_ends_share_everything_and_spare_each_others_work() {
    let Some(mut postgres) = service("TANNERY_TEST_POSTGRES", "two front ends on PostgreSQL") else { return };
    let (runtime, name) =
        (tokio::runtime::Runtime::new().unwrap(), format!("tannery_{}", rand::random::<u64>()));
    let mut database = runtime.block_on(sqlx::PgConnection::connect(postgres.as_str())).unwrap();
    runtime.block_on(database.execute(AssertSqlSafe(format!("CREATE DATABASE {name}")))).unwrap();
    postgres.set_path(&name);
    let Some(s3) = service("TANNERY_TEST_S3", "two front ends on S3") else { return };
    let addresses = devices(|_| &s3);
    let settings = [("CATALOG", postgres.as_str()), ("DEVICES", &addresses), ("S3_TIMEOUT", "1m")];
    let [first, mut second] = thread::scope(|scope| {
        [(); 2].map(|()| scope.spawn(|| Server::start(&settings))).map(|start| start.join().unwrap())
    });

    let message = random_bytes(400_000, 1);
    let info = first.put("m", message.clone());
    second.assert_holds("m", &message);
    first.corrupt("m", json!({"positions": [160]}));
    assert_eq!(second.assert_symbol(&info, &message, 0, "")["corrected"], true);
    assert_eq!(second.repair("m")["repaired"], 1);
    assert_eq!(first.call("GET /v1/admin/messages/m/faults").ok()["corrupted"], 0);
    second.simulate([4], json!({"state": "full"}));
    assert_eq!(first.call("GET /v1/admin/devices").ok()["devices"][4]["state"], "full");
    first.simulate([4], json!({}));

    // A front end collects whatever is free to go as it starts.
    let mut upload = first.begin(
        "PUT /v1/messages/m?vertices=32&symbol_size=32",
        "Content-Length: 400000\r\nExpect: 100-continue\r\n",
    );
    assert_eq!(status_on(&mut upload), 100);
    let newer = random_bytes(400_000, 2);
    upload.write_all(&newer[..300_000]).unwrap();
    second.restart();
    second.assert_holds("m", &message);
    upload.write_all(&newer[300_000..]).unwrap();
    let mut response = String::new();
    upload.read_to_string(&mut response).unwrap();
    assert!(response.contains("HTTP/1.1 200"), "{response}");
    second.assert_holds("m", &newer);

    assert_eq!(second.call("DELETE /v1/messages/m").status, 204);
    assert_eq!(first.call("GET /v1/messages/m").status, 404);
    drop((first, second));
    runtime.block_on(database.execute(AssertSqlSafe(format!("DROP DATABASE {name} WITH (FORCE)")))).unwrap();
}

#[test]
fn small_objects_share_their_requests_to_s3_devices_and_outlive_the_catalog() {
    let Some(url) = service("TANNERY_TEST_S3", "packs on S3 devices") else { return };
    let addresses = devices(|_| &url);
    let mut server = Server::start(&[("DEVICES", &addresses), ("PARITY", "4"), ("S3_TIMEOUT", "1m")]);
    let bytes = |number: u64| random_bytes(3000, number);
    server.simulate(0..16, json!({"latency_ms": 100}));
    thread::scope(|scope| {
        for number in 0..24 {
            let server = &server;
            scope.spawn(move || server.put(&format!("{number}?pack=true"), bytes(number)));
        }
    });
    let shards = number(&server.device_report(0)["shards"]);
    assert!(shards <= 12, "{shards} shards for 24 objects");
    server.simulate(0..16, json!({}));
    assert_eq!(server.call("DELETE /v1/messages/0").status, 204);
    server.compact();
    server.remove_catalog();
    assert_eq!(server.rebuild()["restored"], 23);
    (1..24).for_each(|number| server.assert_holds(&number.to_string(), &bytes(number)));
}
