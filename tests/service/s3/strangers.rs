//! Who has no keys costs little, and takes no place from those who have.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::users::{add_user, users};
use super::*;
use crate::database::{Database, on_each_catalog};

const FORM: &str =
    "Content-Type: multipart/form-data; boundary=x\r\nContent-Length: 100000\r\nExpect: 100-continue";

fn connect(host: &str, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(host).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

fn cors(rule: &str) -> String {
    let usual = "<AllowedOrigin>*</AllowedOrigin><AllowedMethod>PUT</AllowedMethod>";
    format!("<CORSConfiguration><CORSRule>{usual}{rule}</CORSRule></CORSConfiguration>")
}

fn preflight(s3: &S3, headers: &str) -> u16 {
    let request = s3.unsigned("OPTIONS /box/k").header("origin", "https://a.example");
    send(
        request
            .header("access-control-request-method", "PUT")
            .header("access-control-request-headers", headers),
    )
    .status
}

#[test]
fn what_comes_before_a_signature_is_short() {
    let (server, s3) = start(&[("DEVICES", "4"), ("AUDIT_LOG", "audit")]);
    let post = |name_bytes: usize| {
        let field = |name: &str, value: &str| {
            format!("--x\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n")
        };
        let file = field(&format!("file; filename=\"{}\"", "n".repeat(name_bytes)), "x");
        let form = format!("{}{file}--x--\r\n", field("key", &"${filename}".repeat(1800)));
        send(s3.unsigned("POST /box").header("content-type", "multipart/form-data; boundary=x").body(form))
    };
    post(30_000).assert_s3_error(400, "KeyTooLongError");
    post(900_000).assert_s3_error(400, "MalformedPOSTRequest");
    assert!(server.root.path().join("audit").metadata().unwrap().len() < 2000);

    for host in [&s3.host, server.url.trim_start_matches("http://")] {
        let endless_head = format!("GET / HTTP/1.1\r\nHost: a\r\nX: {}", "a".repeat(40_000));
        assert_eq!(status_on(&mut connect(host, &endless_head)), 431);
    }
    send(s3.unsigned("GET /box/k").header("host", "abc.".repeat(1000)))
        .assert_s3_error(400, "InvalidRequest");
    send(server.request("POST /sign-in").body(format!(r#"{{"code": "{}"}}"#, "a".repeat(9000))))
        .assert_problem(400, "invalid_request", "short");
}

#[test]
fn strangers_take_no_request_from_those_who_have_signed_in() {
    let (server, s3) = start(&[("DEVICES", "4"), ("MAX_REQUESTS", "2"), ("IDLE_TIMEOUT", "10m")]);
    s3.put("/box/public", vec![0; 16 << 20]);
    let user = add_user(&server, "user", &["box --write"]);
    users(&server, "allow public box --read");
    let assert_all_are_served = || {
        s3.put("/box/k", "x");
        user.put("/box/k", "x");
        server.call("GET /v1/admin/users").ok();
    };
    let _forms = [(); 8].map(|()| {
        let mut form = connect(&s3.host, &format!("POST /box HTTP/1.1\r\nHost: localhost\r\n{FORM}\r\n\r\n"));
        assert_eq!(status_on(&mut form), 100);
        form
    });
    assert_all_are_served();

    let mut download = connect(&s3.host, "GET /box/public HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert_eq!(status_on(&mut download), 200);
    send(s3.unsigned("GET /box/public")).assert_s3_error(503, "SlowDown");
    send(server.client.put(format!("{}/v1/messages/loose", server.url))).assert_problem(
        503,
        "busy",
        "without credentials",
    );
    assert_all_are_served();
}

#[test]
fn a_strangers_connection_makes_room_and_a_users_does_not() {
    let (server, s3) = start(&[("DEVICES", "4"), ("MAX_CONNECTIONS", "6"), ("IDLE_TIMEOUT", "10m")]);
    let mut upload = s3.begin("PUT /box/slow", &[("content-length", "2"), ("expect", "100-continue")]);
    await_go_ahead(&mut upload);
    let (native, form) = (
        server.url.trim_start_matches("http://"),
        format!("POST /box HTTP/1.1\r\nHost: a\r\n{FORM}\r\n\r\n"),
    );
    let kinds = [
        (&*s3.host, ""),
        (&s3.host, "GET /box HTTP/1.1\r\nHo"),
        (&s3.host, &form),
        (&s3.host, "GET /box/k HTTP/1.1\r\nHost: a\r\nAuthorization: AWS a:b\r\n\r\n"),
        (native, ""),
        (native, "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n"),
        (native, "POST /sign-in HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n"),
    ];
    let mut strangers = Vec::from_iter(kinds.iter().map(|(host, text)| connect(host, text)));
    // These stay, and with the upload and the connection that made the bucket they take every place.
    let mut newcomers = Vec::new();
    for _ in 0..4 {
        let mut newcomer = s3.begin("GET /box?location", &[]);
        assert_eq!(status_on(&mut newcomer), 200);
        newcomers.push(newcomer);
    }
    upload.write_all(b"ok").unwrap();
    assert_eq!(status_on(&mut upload), 200);
    let has_ended = |stream: &mut TcpStream| {
        stream.set_read_timeout(Some(std::time::Duration::from_millis(50))).unwrap();
        stream
            .read_to_end(&mut Vec::new())
            .map_or_else(|error| error.kind() != std::io::ErrorKind::WouldBlock, |_| true)
    };
    assert!(strangers.iter_mut().any(has_ended) && !newcomers.iter_mut().any(has_ended));
}

#[test]
fn cors_rules_and_preflights_are_bounded() {
    let (_server, s3) = start(&[("DEVICES", "4")]);
    let headers =
        |count, length| format!("<AllowedHeader>{}*</AllowedHeader>", "h".repeat(length)).repeat(count);
    s3.send("PUT /box?cors", &[], cors(&headers(20_000, 1))).assert_s3_error(400, "InvalidRequest");
    s3.send("PUT /box?cors", &[], cors(&headers(1, 70_000))).assert_s3_error(400, "MaxMessageLengthExceeded");
    s3.put("/box?cors", cors(&headers(1000, 1)));
    assert_eq!(["H1,h2", "h1,other", &"h,".repeat(101)].map(|asked| preflight(&s3, asked)), [200, 403, 403]);
}

#[test]
fn long_rules_from_an_earlier_release_hold_and_only_their_users_read_them() {
    on_each_catalog(
        "long rules",
        &[&WITH_S3[..], &[("DEVICES", "4")]].concat(),
        |server, catalog: &Database| {
            let s3 = S3::of(server);
            s3.put("/box", "");
            s3.put("/box?cors", cors("<AllowedHeader>last</AllowedHeader>"));
            // The longest tags that there are, and some that look like the beginning of the rules.
            let tag = |number| {
                format!("<Tag><Key>{number:\"<128}</Key><Value>{:\\<256}</Value></Tag>", r#","lifecycle":["#)
            };
            s3.put(
                "/box?tagging",
                format!("<Tagging><TagSet>{}</TagSet></Tagging>", String::from_iter((0..50).map(tag))),
            );
            let mut replace = |old: &str, new: &str| {
                server.stop();
                catalog
                    .run(&format!("UPDATE messages SET attributes = replace(attributes, '{old}', '{new}')"));
                server.restart();
                S3::of(server)
            };
            let s3 = replace(r#""last""#, &format!(r#"{}"last""#, r#""header","#.repeat(20_000)));
            assert_eq!(s3.set_versioning("box", "Enabled").status, 200);
            assert_eq!(["last", "other"].map(|asked| preflight(&s3, asked)), [200, 403]);
            assert_eq!(s3.call("GET /box?cors").elements("AllowedHeader").len(), 20_001);

            // Whoever read the rules now would fail.
            let s3 = replace(r#""last""#, "unreadable");
            s3.call("GET /box?cors").assert_s3_error(500, "InternalError");
            s3.assert_holds(&format!("/box/k?versionId={}", s3.put_version("/box/k", &[], "x")), b"x");
            assert_eq!(s3.call("GET /box?versions").elements("Key"), ["k"]);
            assert_eq!(s3.call("GET /").elements("Name"), ["box"]);
            assert_eq!(s3.call("GET /box?tagging").elements("Tag").len(), 50);
        },
    );
}
