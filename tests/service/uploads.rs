//! An upload is stored only if it is complete and matches every digest sent with it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::Digest;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512, digest};

use crate::support::*;

/// With codewords of about a kilobyte, most of a body is on the devices before its digest can be checked.
const PUT: &str = "PUT /v1/messages/m?inner=ag8&vertices=16&symbol_size=4";

/// Each way to state a body's digest, as a field and its value.
fn digest_fields(body: &[u8]) -> Vec<(&'static str, String)> {
    let md5 = BASE64_STANDARD.encode(md5::Md5::digest(body));
    let [sha1, sha256, sha512] = [&SHA1_FOR_LEGACY_USE_ONLY, &SHA256, &SHA512]
        .map(|algorithm| BASE64_STANDARD.encode(digest(algorithm, body)));
    vec![
        ("Content-MD5", md5.clone()),
        ("Content-Digest", format!("sha-256=:{sha256}:")),
        ("Content-Digest", format!("unheard-of=:AAAA:, sha-512=:{sha512}:")),
        ("Repr-Digest", format!("md5=:{md5}:")),
        ("Digest", format!("SHA={sha1}")),
    ]
}

fn chunked(body: &[u8], trailers: &str) -> Vec<u8> {
    [format!("{:x}\r\n", body.len()).as_bytes(), body, format!("\r\n0\r\n{trailers}\r\n").as_bytes()].concat()
}

/// Sends a request as it is given, and returns the whole response.
fn exchange(server: &Server, version: &str, headers: &str, body: &[u8], hangs_up: bool) -> String {
    let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = format!("{PUT} HTTP/{version}\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n");
    stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
    if hangs_up {
        stream.shutdown(Shutdown::Write).unwrap();
    }
    let mut response = String::new();
    _ = stream.read_to_string(&mut response);
    response
}

#[track_caller]
fn assert_status(response: &str, status: &str) {
    assert_eq!(response.split(' ').nth(1), Some(status), "{response}");
}

fn server_with_old_version() -> Server {
    let server = Server::start(&[("DEVICES", "4")]);
    send(server.request(PUT).body("old")).ok();
    server
}

#[track_caller]
fn assert_untouched(server: &Server) {
    eventually("nothing is left of the upload", || (server.files().len() == 4).then_some(()));
    server.assert_holds("m", b"old");
}

#[test]
fn a_body_must_match_the_digests_in_its_headers() {
    let (server, body) = (server_with_old_version(), random_bytes(5000, 1));
    let put = |fields: &[&(&str, String)], body: &[u8]| {
        let request = server.request(PUT).body(body.to_vec());
        send(fields.iter().fold(request, |request, (field, value)| request.header(*field, value)))
    };
    let (right, wrong) = (digest_fields(&body), digest_fields(b"another body"));
    for field in &wrong {
        put(&[field], &body).assert_problem(400, "bad_digest", field.0);
        put(&[field], b"").assert_problem(400, "bad_digest", "nothing was stored");
        put(&[&right[1], field], &body).assert_problem(400, "bad_digest", "does not match");
    }
    for (field, value) in
        [("Content-MD5", "AAAA"), ("Content-Digest", "sha-256"), ("Content-Digest", "unheard-of=:AAAA:")]
    {
        put(&[&(field, value.into())], b"x").assert_problem(400, "bad_digest", field);
    }
    assert_untouched(&server);
    right.iter().for_each(|field| _ = put(&[field], &body).ok());
    server.assert_holds("m", &body);
}

#[test]
fn a_body_must_match_the_digests_in_its_trailers() {
    let (server, body) = (server_with_old_version(), random_bytes(5000, 1));
    let put = |announced: &str, (field, value): &(&str, String)| {
        let headers = format!("Transfer-Encoding: chunked\r\nTrailer: {announced}\r\n");
        exchange(&server, "1.1", &headers, &chunked(&body, &format!("{field}: {value}\r\n")), false)
    };
    for field in digest_fields(b"another body") {
        assert_status(&put(field.0, &field), "400");
        assert_status(&put("Expires", &field), "400");
    }
    assert_untouched(&server);
    digest_fields(&body).iter().for_each(|field| assert_status(&put(field.0, field), "200"));
    server.assert_holds("m", &body);
}

#[test]
fn a_body_whose_end_or_coding_is_in_doubt_is_refused() {
    let server = server_with_old_version();
    let refused = [
        ("1.0", "", b"new".to_vec(), "411"),
        ("1.0", "Transfer-Encoding: chunked\r\n", chunked(b"new", ""), "400"),
        ("1.1", "Transfer-Encoding: gzip, chunked\r\n", chunked(b"new", ""), "400"),
        ("1.1", "Transfer-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n", chunked(b"new", ""), "400"),
        ("1.1", "Transfer-Encoding: gzip\r\n", b"new".to_vec(), "400"),
        ("1.1", "Transfer-Encoding: chunked\r\n", b"3\r\nnew\r\nnonsense\r\n".to_vec(), "400"),
        ("1.1", "Content-Length: 3\r\nContent-Range: bytes 0-2/6\r\n", b"new".to_vec(), "400"),
    ];
    for (version, headers, body, status) in refused {
        assert_status(&exchange(&server, version, headers, &body, false), status);
        assert_untouched(&server);
    }
    assert_status(&exchange(&server, "1.0", "Content-Length: 3\r\n", b"new", false), "200");
    server.assert_holds("m", b"new");
}

#[test]
fn a_body_that_breaks_off_is_not_stored() {
    let (mut server, body) = (server_with_old_version(), random_bytes(5000, 1));
    let without_last_chunk = chunked(&body, "").strip_suffix(b"0\r\n\r\n").unwrap().to_vec();
    for (version, headers, body) in [
        ("1.0", "Content-Length: 5001\r\n", &body),
        ("1.1", "Content-Length: 5001\r\n", &body),
        ("1.1", "Transfer-Encoding: chunked\r\n", &without_last_chunk),
    ] {
        let response = exchange(&server, version, headers, body, true);
        assert!(!response.contains(" 200 "), "{response}");
    }
    // An upload that is still under way would end before the server does.
    server.stop();
    server.restart();
    assert_untouched(&server);
}
