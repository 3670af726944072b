//! The log: its size, what it costs small writes and deletions, and how long a rebuild takes.
//!
//! The peer is the release without a log, whose binary `TANNERY_BASELINE` names. With `TANNERY_TEST_POSTGRES`, each
//! store is rebuilt into PostgreSQL too.

use crate::load::{QUIET, in_threads};
use crate::report::{Target, heading, medians, row, seconds};
use crate::s3_client::{S3, WITH_S3};
use crate::server::{Server, random_bytes};
use crate::session::Session;

const OBJECTS: usize = 100_000;
const CLIENTS: usize = 32;
const TURNS: usize = 5;

pub fn run() {
    let Some(mut servers) = this_and_the_earlier_build() else { return };
    heading();
    for (clients, objects) in [(1, 300), (CLIENTS, 4000)] {
        let [ours, other] =
            servers.each_ref().map(|server| move || write_and_delete(server, clients, objects));
        let turns = Vec::from_iter((0..TURNS).map(|_| [ours(), other()]));
        for (kind, work) in ["PUT", "DELETE"].into_iter().enumerate() {
            let [mut ours, mut other] = [0, 1].map(|side| turns.iter().map(move |turn| turn[side][kind]));
            let rates = medians(TURNS, [&mut || ours.next().unwrap(), &mut || other.next().unwrap()]);
            row(&format!("{work} of 4 KiB, {clients} at once"), rates, "/s", Target::AtLeast(1.0));
        }
    }
    servers.iter().for_each(|server| _ = each_object(server, "PUT", CLIENTS, OBJECTS));
    let log_bytes =
        |server: &Server| server.call("GET /v1/status").ok()["log_bytes"].as_f64().unwrap() / OBJECTS as f64;
    let written = log_bytes(&servers[0]);
    servers.iter_mut().for_each(|server| _ = server.stop());

    let mut catalogs = vec![("SQLite", None)];
    catalogs.extend(std::env::var("TANNERY_TEST_POSTGRES").map(|url| ("PostgreSQL", Some(url))));
    for (name, postgres) in catalogs {
        let [ours, other] = servers.each_ref().map(|server| rebuild(server, postgres.as_deref()));
        let work = format!("Rebuilding {OBJECTS} objects into {name}");
        row(&format!("{work}: its own CPU"), [ours[0], other[0]], "s", Target::AtMost(0.33));
        row(&format!("{work}: time"), [ours[1], other[1]], "s", Target::AtMost(0.33));
    }
    servers[0].restart();
    servers[0].call("POST /v1/admin/compact").ok();
    let compacted = log_bytes(&servers[0]);
    println!(
        "\nThe log took {written:.0} bytes on the devices for each object, and {compacted:.0} after a checkpoint."
    );
}

/// Both have the bucket `box`, and seal in 12+4.
pub fn this_and_the_earlier_build() -> Option<[Server; 2]> {
    let Ok(earlier) = std::env::var("TANNERY_BASELINE") else {
        println!("Skipped, because TANNERY_BASELINE names no binary to compare with.");
        return None;
    };
    // The wrapper is given this build's binary, which the shell takes for its own name.
    Some([start(Vec::new()), start(["sh", "-c", &format!("exec {earlier} \"$@\"")].map(String::from).into())])
}

fn start(wrapper: Vec<String>) -> Server {
    let mut server =
        Server::stopped(&[&WITH_S3[..], &QUIET, &[("PARITY", "4"), ("KEY_FILE", "key")]].concat());
    server.wrapper = wrapper;
    assert!(server.command(&["keygen", "key"]).output().unwrap().status.success());
    server.restart();
    S3::of(&server).put("/box", "");
    server
}

/// Returns the rate.
pub fn each_object(server: &Server, method: &str, clients: usize, objects: usize) -> f64 {
    let work = |client: usize| {
        let s3 = S3::of(server);
        for number in (client..objects).step_by(clients) {
            let body = if method == "PUT" { random_bytes(4096, number as u64) } else { Vec::new() };
            assert!(s3.send(&format!("{method} /box/folder/object-{number}"), &[], body).status < 300);
        }
    };
    rustix::fs::sync();
    objects as f64 / seconds(|| in_threads(clients, work))
}

fn write_and_delete(server: &Server, clients: usize, objects: usize) -> [f64; 2] {
    ["PUT", "DELETE"].map(|method| each_object(server, method, clients, objects))
}

/// The seconds of CPU, and those by the clock.
fn rebuild(server: &Server, postgres: Option<&str>) -> [f64; 2] {
    let mut command = server.command(&["rebuild-catalog", "--json"]);
    let mut admin = postgres.map(|url| Session::open(url).unwrap());
    if let Some((admin, url)) = admin.as_mut().zip(postgres) {
        admin.run("CREATE DATABASE tannery_rebuilt").unwrap();
        command.env(
            "TANNERY_CATALOG",
            url.parse::<url::Url>().unwrap().join("tannery_rebuilt").unwrap().as_str(),
        );
    } else {
        ["db", "db-wal", "db-shm"]
            .iter()
            .for_each(|end| _ = std::fs::remove_file(server.data().join(format!("catalog.{end}"))));
    }
    let (before, mut report) = (seconds_of_children(), Vec::new());
    let time = seconds(|| report = command.output().unwrap().stdout);
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&report).unwrap()["restored"], OBJECTS + 1);
    admin.iter_mut().for_each(|admin| _ = admin.run("DROP DATABASE tannery_rebuilt WITH (FORCE)").unwrap());
    [seconds_of_children() - before, time]
}

/// The CPU time of the children that have ended.
fn seconds_of_children() -> f64 {
    cpu_seconds("self", 13)
}

/// The sum of two fields of a process's figures, which the kernel counts in hundredths.
pub fn cpu_seconds(process: &str, first_field: usize) -> f64 {
    let figures = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let after_name = figures.rsplit_once(") ").unwrap().1.split(' ');
    after_name.skip(first_field).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}
