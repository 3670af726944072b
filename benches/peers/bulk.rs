//! Copies, the parts of a long upload, and deleting many objects, beside the release that `TANNERY_BASELINE` names.

use std::time::Duration;

use serde_json::json;

use crate::log::{cpu_seconds, each_object, this_and_the_earlier_build};
use crate::report::{Target, heading, row, seconds};
use crate::s3_client::S3;
use crate::server::{Server, random_bytes, send};

const PARTS: usize = 10_000;
const PARTS_TIMED: usize = 200;
const OBJECTS: usize = 20_000;

pub fn run() {
    let Some(servers) = this_and_the_earlier_build() else { return };
    heading();
    for mebibytes in [16, 512] {
        let times = servers.each_ref().map(|server| copy(server, mebibytes << 20));
        row(&format!("Copying {mebibytes} MiB"), times, "ms", Target::None);
    }
    let keys = servers.each_ref().map(|server| cost_of_each(server, delete_in_thousands));
    row("A key of a DeleteObjects: CPU", keys, "µs", Target::AtMost(0.2));
    let keys = servers.each_ref().map(|server| cost_of_each(server, expire));
    row("An object that expires: CPU", keys, "µs", Target::AtMost(0.2));
    let [ours, other] = servers.each_ref().map(parts);
    for (place, name) in ["first", "middle", "last"].into_iter().enumerate() {
        row(
            &format!("The {name} of {PARTS} parts under a quota: CPU"),
            [ours[place], other[place]],
            "ms",
            Target::None,
        );
    }
}

fn cpu_of(server: &Server, work: impl FnOnce()) -> f64 {
    let spent = || cpu_seconds(&server.pid().to_string(), 11);
    let before = spent();
    work();
    spent() - before
}

fn copy(server: &Server, size: usize) -> f64 {
    let s3 = S3::of(server);
    s3.put("/box/source", random_bytes(size, 1));
    let copy = || s3.send("PUT /box/copy", &[("x-amz-copy-source", "/box/source")], "").elements("ETag");
    let time = seconds(|| assert_eq!(copy().len(), 1));
    ["source", "copy"].iter().for_each(|key| _ = s3.call(&format!("DELETE /box/{key}")));
    time * 1e3
}

/// It counts what the server does in the next two seconds too, such as writing the log.
fn cost_of_each(server: &Server, delete_all: fn(&S3)) -> f64 {
    each_object(server, "PUT", 32, OBJECTS);
    server.call("POST /v1/admin/compact").ok();
    let work = || {
        delete_all(&S3::of(server));
        std::thread::sleep(Duration::from_secs(2));
    };
    cpu_of(server, work) * 1e6 / OBJECTS as f64
}

fn delete_in_thousands(s3: &S3) {
    for first in (0..OBJECTS).step_by(1000) {
        let keys =
            (first..first + 1000).map(|number| format!("<Object><Key>folder/object-{number}</Key></Object>"));
        let answer =
            s3.send("POST /box?delete", &[], format!("<Delete>{}</Delete>", String::from_iter(keys)));
        assert_eq!(answer.elements("Key").len() - answer.elements("Code").len(), 1000);
    }
}

fn expire(s3: &S3) {
    let rule = "<Status>Enabled</Status><Filter/><Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration>";
    let rules = format!("<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>");
    assert_eq!(s3.send("PUT /box?lifecycle", &[], rules).status, 200);
    while !s3.call("GET /box?max-keys=1").elements("Key").is_empty() {
        std::thread::sleep(Duration::from_millis(200));
    }
    assert_eq!(s3.call("DELETE /box?lifecycle").status, 204);
}

fn parts(server: &Server) -> [f64; 3] {
    send(server.request("PUT /v1/admin/buckets/box").json(&json!({"quota": 1u64 << 40}))).ok();
    let s3 = S3::of(server);
    let (upload, mut next) = (s3.begin_upload("/box/long", &[]), 1);
    let mut send_up_to = |last: usize| {
        (next..=last).for_each(|number| _ = s3.put_part(("/box/long", &upload), number, "part"));
        next = last + 1;
    };
    [PARTS_TIMED, PARTS / 2, PARTS].map(|last| {
        send_up_to(last - PARTS_TIMED);
        cpu_of(server, || send_up_to(last)) * 1e3 / PARTS_TIMED as f64
    })
}
