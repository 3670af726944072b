//! Tokens, origins, and what a browser may do with stored bytes.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn tokens_open_their_own_routes_and_stay_out_of_the_log() {
    let mut server = Server::start(&[("API_TOKEN", "api-secret"), ("LOG", "trace")]);
    let path = server.data().join("admin-token");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let admin = std::fs::read_to_string(path).unwrap().trim().to_owned();
    for (token, statuses) in [
        ("", [200, 401, 401]),
        ("api-secre", [200, 401, 401]),
        ("api-secret", [200, 200, 401]),
        (&admin, [200; 3]),
    ] {
        let status =
            |path: &str| send(server.client.get(format!("{}{path}", server.url)).bearer_auth(token)).status;
        assert_eq!(["/healthz", "/v1/messages", "/v1/admin/devices"].map(status), statuses);
    }
    let refused = server.call("GET /v1/messages");
    refused.assert_problem(401, "unauthorized", "TANNERY_API_TOKEN");
    assert_eq!(refused.header("www-authenticate"), "Bearer");
    server.stop();
    assert!(
        server.log().contains("/v1/admin/devices")
            && !server.log().contains("api-secre")
            && !server.log().contains(&admin)
    );
}

#[test]
fn listening_beyond_loopback_needs_a_token_or_an_opt_in() {
    let server = Server::stopped(&[]);
    let (code, _, complaint) = server.run(&["serve", "--listen", "0.0.0.0:0"]);
    assert!(
        code == 2 && complaint.contains("TANNERY_API_TOKEN") && complaint.contains("--allow-unauthenticated"),
        "{complaint}"
    );
    assert!(!server.data().exists());
}

#[test]
fn pages_on_other_origins_cannot_write() {
    let server = Server::start(&[("ALLOWED_HOSTS", "store.example")]);
    let cases = [
        ("origin", "http://page.example", 403),
        ("origin", "null", 403),
        ("origin", "http://127.0.0.1:1", 403),
        ("sec-fetch-site", "same-site", 403),
        ("host", "rebound.example:8080", 403),
        ("origin", &server.url, 201),
        ("host", "localhost:8080", 201),
        ("host", "store.example", 201),
    ];
    for (header, value, status) in cases {
        assert_eq!(
            send(server.request("POST /v1/messages").header(header, value).body("x")).status,
            status,
            "{header}: {value}"
        );
    }
    assert_eq!(server.call("GET /v1/status").ok()["messages"], 3);
}

#[test]
fn stored_bytes_are_never_a_page() {
    let server = Server::start(&[]);
    send(
        server
            .request("PUT /v1/messages/page.html")
            .header("content-type", "text/html")
            .body("<script>1</script>"),
    )
    .ok();
    for path in ["", "/symbols/0"] {
        let answer = send(
            server
                .request(&format!("GET /v1/messages/page.html{path}"))
                .header("accept", "text/html, application/octet-stream"),
        );
        let headers =
            ["content-type", "x-content-type-options", "content-disposition"].map(|name| answer.header(name));
        assert_eq!(headers, ["application/octet-stream", "nosniff", "attachment"]);
    }
}

#[test]
fn fault_injection_can_be_switched_off() {
    let server = Server::start(&[("FAULT_INJECTION", "false")]);
    server.put("m", "x");
    for (line, body) in [
        ("POST /v1/admin/messages/m/corrupt", r#"{"rate": 0.1}"#),
        ("PUT /v1/admin/devices/0", r#"{"state": "offline"}"#),
    ] {
        send(server.request(line).body(body)).assert_problem(
            403,
            "fault_injection_disabled",
            "fault_injection = true",
        );
    }
    assert_eq!(server.repair("m")["repaired"], 0);
}
