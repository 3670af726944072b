//! A small GET among many users and statements, beside one by a store's only user.

use serde_json::{Value, json};

use crate::load::{QUIET, wrk};
use crate::log::cpu_seconds;
use crate::report::{Target, heading, medians, row};
use crate::s3_client::{S3, WITH_S3};
use crate::server::{Server, random_bytes, send};

const USERS: usize = 10_000;
const STATEMENTS: usize = 100;
const TURNS: usize = 21;

pub fn run() {
    let [(lone, lone_user), (crowded, crowded_user)] = [(); 2].map(|()| start());
    admin(&lone, "POST users/reader/allow", json!({"target": "box", "read": true}));
    for number in 1..USERS {
        admin(&crowded, "POST users", json!({"name": format!("user-{number}")}));
    }
    admin(&crowded, "POST policies/readonly/attach", json!({"users": ["user-1"]}));
    heading();
    let mixed =
        (0..STATEMENTS).map(|number| if number % 2 == 0 { denial(number) } else { allowance(number) });
    let denials = (1..STATEMENTS).map(denial).chain([allowance(0)]);
    for (work, statements) in
        [("half of them denials", Vec::from_iter(mixed)), ("99 of them denials", denials.collect())]
    {
        let document = json!({"Statement": statements}).to_string();
        admin(&crowded, "PUT policies/long", json!({"document": document}));
        admin(&crowded, "POST policies/long/attach", json!({"users": ["reader"]}));
        let times = medians(
            TURNS,
            [&mut || cpu_of_get(&crowded, &crowded_user), &mut || cpu_of_get(&lone, &lone_user)],
        );
        let work = format!("CPU time of a 4 KiB GET with {USERS} users and {STATEMENTS} statements, {work}");
        row(&work, times, "µs", Target::AtMost(1.1));
    }
}

/// It fits the request's action and resource, so its conditions must be tested.
fn denial(number: usize) -> Value {
    let mut statement = allowance(number);
    statement["Effect"] = "Deny".into();
    statement["Condition"]["StringLike"] = json!({"aws:username": format!("guest-{number}-*")});
    statement
}

fn allowance(number: usize) -> Value {
    let networks = [format!("10.{number}.0.0/16"), "127.0.0.0/8".into()];
    let resources = [format!("arn:aws:s3:::team-{number}/*"), "arn:aws:s3:::box/*".into()];
    json!({"Effect": "Allow", "Action": "s3:Get*", "Resource": resources, "Condition": {"IpAddress": {"aws:SourceIp": networks}}})
}

fn start() -> (Server, S3) {
    let server = Server::start(&[&QUIET[..], &WITH_S3, &[("DEVICES", "4"), ("PARITY", "1")]].concat());
    let mut s3 = S3::of(&server);
    s3.put("/box", "");
    s3.put("/box/k", random_bytes(4096, 1));
    s3.access_key = "reader".into();
    admin(
        &server,
        "POST users",
        json!({"name": "reader", "access_key": "reader", "secret_key": s3.secret_key}),
    );
    (server, s3)
}

fn admin(server: &Server, line: &str, body: Value) {
    send(server.request(&line.replacen(' ', " /v1/admin/", 1)).body(body.to_string())).ok();
}

/// In microseconds.
fn cpu_of_get(server: &Server, s3: &S3) -> f64 {
    let mut headers = s3.sign("GET /box/k", &[]).headers;
    // wrk adds its own.
    headers.remove("host");
    let table: String = headers.iter().map(|(name, value)| format!("['{name}'] = '{value}', ")).collect();
    let spent = || cpu_seconds(&server.pid().to_string(), 11);
    let (before, load) =
        (spent(), wrk(&format!("http://{}", s3.host), 16, &format!("'/box/k', {{{table}}}")));
    (spent() - before) / load.requests * 1e6
}
