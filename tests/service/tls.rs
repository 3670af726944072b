//! TLS on both ports, and the command line's trust.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, SystemTime};

use reqwest::Certificate;
use reqwest::blocking::Client;

use crate::s3::client::WITH_S3;
use crate::support::*;

const WITH_TLS: [(&str, &str); 2] = [("TLS_CERTIFICATE", "tls.crt"), ("TLS_KEY", "tls.key")];

/// A stopped server beside two authorities. `ca` vouches for `tls`, which it uses, and `other` for `renewed`.
fn certified(settings: &[(&str, &str)]) -> Option<Server> {
    if Command::new("openssl").arg("version").output().is_err() {
        report_skipped("TLS, because openssl is not installed");
        return None;
    }
    let server = Server::stopped(&[&WITH_TLS[..], settings].concat());
    let certify = |name: &str, more: &str| {
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        openssl(
            &server,
            &format!("req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.crt {more}"),
        );
    };
    for (authority, name) in [("ca", "tls"), ("other", "renewed")] {
        certify(authority, "");
        let usage = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE";
        certify(name, &format!("-CA {authority}.crt -CAkey {authority}.key {usage}"));
    }
    Some(server)
}

fn openssl(server: &Server, arguments: &str) {
    let made = Command::new("openssl").args(arguments.split_whitespace()).current_dir(&server.root).output();
    assert!(made.as_ref().unwrap().status.success(), "{made:?}");
}

fn start(server: &mut Server) {
    server.restart();
    server.url = server.url.replace("https://127.0.0.1", "https://localhost");
    server.client = trusting(server, "ca");
}

fn trusting(server: &Server, authority: &str) -> Client {
    let pem = fs::read(server.root.path().join(format!("{authority}.crt"))).unwrap();
    Client::builder().no_proxy().tls_certs_only([Certificate::from_pem(&pem).unwrap()]).build().unwrap()
}

fn copy(server: &Server, from: &str, to: &str) {
    fs::copy(server.root.path().join(from), server.root.path().join(to)).unwrap();
}

fn connect(server: &Server) -> TcpStream {
    let stream = TcpStream::connect(server.url.replace("https://localhost", "127.0.0.1")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

#[test]
fn both_ports_speak_tls_and_say_so_to_plain_http() {
    let Some(mut server) = certified(&WITH_S3) else { return };
    start(&mut server);
    let message = random_bytes(3_000_000, 1);
    server.put("m", message.clone());
    server.assert_holds("m", &message);

    let log = server.log();
    let port =
        log.split_once("serving S3 on https://127.0.0.1:").unwrap().1.split_whitespace().next().unwrap();
    let unsigned = send(server.client.get(format!("https://localhost:{port}/")));
    assert_eq!((unsigned.status, unsigned.elements("Code")), (403, vec!["AccessDenied".into()]));
    let plain = send(server.client.get(server.url.replace("https:", "http:")));
    plain.assert_problem(400, "invalid_request", "use https://");
}

#[test]
fn unfinished_handshakes_hold_up_nobody_and_are_ended() {
    let Some(mut server) = certified(&[("IDLE_TIMEOUT", "1h")]) else { return };
    start(&mut server);
    let mut stalled = [connect(&server), connect(&server)];
    stalled[1].write_all(&[22, 3, 1, 2]).unwrap();
    assert_eq!(server.call("GET /healthz").status, 200);
    for stream in &mut stalled {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn a_renewal_is_taken_up_once_both_files_fit() {
    let Some(mut server) = certified(&[]) else { return };
    start(&mut server);
    let answers =
        |authority| try_send(trusting(&server, authority).get(format!("{}/healthz", server.url))).is_ok();
    copy(&server, "renewed.crt", "tls.crt");
    eventually("it warns", || server.log().contains("is not the key of").then_some(()));
    assert_eq!([answers("ca"), answers("other")], [true, false]);
    copy(&server, "renewed.key", "tls.key");
    eventually("it has the new pair", || answers("other").then_some(()));
    assert!(!answers("ca"));
}

/// Has `other` vouch for the key of `renewed` between two days, which are counted from now.
fn certify_between(server: &Server, days: [i64; 2], file: &str) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let [start, end] = days.map(|days| {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(now.saturating_add_signed(days * 86_400));
        humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':', 'T'], "")
    });
    let settings = "[ca]\ndefault_ca=a\n[a]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\ndefault_md=sha256\n\
        policy=p\nx509_extensions=e\n[p]\nCN=supplied\n[e]\nsubjectAltName=DNS:localhost\n";
    fs::write(server.root.path().join("ca.cnf"), settings).unwrap();
    fs::write(server.root.path().join("index"), "").unwrap();
    openssl(server, "req -new -key renewed.key -subj /CN=renewed -out request");
    let issuer = "-config ca.cnf -cert other.crt -keyfile other.key";
    openssl(
        server,
        &format!("ca -batch -notext {issuer} -startdate {start} -enddate {end} -in request -out {file}"),
    );
}

#[test]
fn a_certificate_that_is_not_valid_displaces_none_that_is_and_an_end_is_announced() {
    let Some(mut server) = certified(&[]) else { return };
    start(&mut server);
    let await_warning = |server: &Server, words: &str| {
        let warnings = || Some(try_send(server.request("GET /v1/status")).ok()?.ok()["warnings"].to_string());
        eventually(words, || warnings().filter(|warnings| warnings.contains(words)))
    };
    assert!(!await_warning(&server, "").contains("TLS"));
    assert_eq!(server.metric("tls_certificate_due"), 0);
    copy(&server, "renewed.key", "tls.key");
    for (days, words) in [([-90, -1], "tls.crt has expired"), ([1, 90], "tls.crt is not valid yet")] {
        certify_between(&server, days, "tls.crt");
        // That the client still trusts the answer shows which certificate is in use.
        await_warning(&server, words);
    }
    certify_between(&server, [-80, 10], "tls.crt");
    server.client = trusting(&server, "other");
    assert!(!await_warning(&server, "the TLS certificate expires at").contains("former"));
    assert_eq!(server.metric("tls_certificate_due"), 1);
    let left = server.metric("tls_certificate_expiry_timestamp_seconds") as u64
        - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert_eq!(left.div_ceil(86_400), 10);

    // With nothing better, the store still starts.
    certify_between(&server, [-90, -1], "tls.crt");
    server.restart();
    let port = server.url.rsplit(':').next().unwrap();
    let status = server.command(&["status"]).env("TANNERY_LISTEN", port).output().unwrap();
    assert!(String::from_utf8_lossy(&status.stdout).contains("the TLS certificate expired at"), "{status:?}");
}

#[test]
fn bad_files_stop_the_start_and_are_named() {
    let Some(mut server) = certified(&[]) else { return };
    openssl(&server, "pkey -in tls.key -aes128 -passout pass:secret -out locked.key");
    openssl(&server, "x509 -in tls.crt -outform DER -out tls.der");
    for (certificate, key, cause) in [
        ("absent.crt", "tls.key", "cannot read tls_certificate absent.crt"),
        ("tls.der", "tls.key", "tls.der has no certificate in PEM form"),
        ("tls.key", "tls.crt", "tls.key has no certificate"),
        ("tls.crt", "tls.crt", "tls.crt has no whole private key"),
        ("tls.crt", "locked.key", "locked.key has a passphrase"),
        ("tls.crt", "renewed.key", "renewed.key is not the key of"),
    ] {
        (server.settings[0].1, server.settings[1].1) = (certificate.into(), key.into());
        let log = server.try_restart().unwrap_err();
        assert!(log.contains(cause), "{log}");
    }
}

#[test]
fn the_command_line_trusts_only_the_authority_that_it_is_given() {
    let Some(mut server) = certified(&[]) else { return };
    start(&mut server);
    assert_eq!(server.run(&["put", "ca.crt", "--ca-certificate", "ca.crt"]).0, 0);
    assert_eq!(server.run(&["ls", "--ca-certificate", "tls.crt"]).0, 0);
    for arguments in [&["ls"][..], &["health"], &["ls", "--ca-certificate", "other.crt"]] {
        let (code, _, error) = server.run(arguments);
        assert!(code == 6 && error.contains("--ca-certificate"), "{error}");
    }
    let (code, _, error) = server.run(&["ls", "--ca-certificate", "ca.key"]);
    assert!(code == 2 && error.contains("no certificate in PEM form"), "{error}");
    let by_address = server.url.replace("localhost", "127.0.0.1");
    assert_eq!(server.run(&["ls", "--ca-certificate", "ca.crt", "--url", &by_address]).0, 6);
}

#[test]
fn commands_beside_the_server_need_only_its_settings() {
    let Some(mut server) = certified(&[]) else { return };
    start(&mut server);
    let run = |command: &str, port: &str| {
        let output = server.command(&[command]).env("TANNERY_LISTEN", format!("0.0.0.0:{port}")).output();
        output.unwrap().status.code().unwrap()
    };
    let port = server.url.rsplit(':').next().unwrap();
    assert_eq!([run("health", port), run("ls", port)], [0, 0]);
    copy(&server, "renewed.crt", "tls.crt");
    assert_eq!([run("health", port), run("ls", port)], [0, 0], "it has kept the former certificate");
    fs::remove_file(server.data().join("certificate-in-use.der")).unwrap();
    assert_eq!(
        [run("health", port), run("ls", port)],
        [0, 6],
        "it is alive on a certificate that is unknown"
    );
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    assert_eq!(run("health", &silent.local_addr().unwrap().port().to_string()), 6);
}
