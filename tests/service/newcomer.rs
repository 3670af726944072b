//! What tells a user how things stand: progress, warnings, and the cause of a refusal.

use crate::support::*;

#[test]
fn repair_all_goes_on_past_a_message_that_is_beyond_repair() {
    let server = Server::start(&NO_HEALING);
    for id in ["a", "b", "c"] {
        server.put(id, random_bytes(20_000, 1));
    }
    server.corrupt("a", json!({"rate": 0.9}));
    server.corrupt("c", json!({"count": 3}));
    let (code, printed, complaint) = server.run(&["repair", "--all"]);
    assert!(code == 4 && complaint.contains("\"a\": "), "{code}: {complaint}");
    assert!(printed.starts_with("\"c\": Repaired 3 symbols"), "{printed}");
    assert!(printed.ends_with("Checked 3 messages, and repaired 1.\n"), "{printed}");

    server.clear("a");
    let (code, printed, _) = server.run(&["repair", "--all", "--json"]);
    let last = &serde_json::from_str::<Value>(&printed).unwrap()["repairs"][2];
    assert_eq!((code, &last["id"], &last["repaired"]), (0, &json!("c"), &json!(0)));
}

#[test]
fn repairs_and_replacements_show_their_progress() {
    let server = Server::start(&NO_HEALING);
    server.put("m?vertices=16&symbol_size=8", random_bytes(60_000, 1));
    server.simulate(0..16, json!({"latency_ms": 100}));
    let watch = |line: &str, kind: &str, subject: &str| {
        let request = server.request(line);
        let work = std::thread::spawn(|| send(request).ok());
        let tasks = || server.call("GET /v1/admin/tasks").ok()["tasks"].clone();
        let task = eventually("the task is part of the way", || {
            Some(tasks()[0].clone())
                .filter(|task| task["done"].as_f64().is_some_and(|done| 0.0 < done && done < 1.0))
        });
        assert_eq!([&task["kind"], &task["subject"]], [kind, subject]);
        work.join().unwrap();
        eventually("the task is gone", || (tasks() == json!([])).then_some(()));
    };
    watch("POST /v1/admin/messages/m/repair", "repair", "m");
    remove_all(server.device(3)).unwrap();
    watch("POST /v1/admin/devices/3/replace", "replace", "3");
}

#[test]
fn a_form_is_stored_as_it_came_with_a_warning() {
    let server = Server::start(&[]);
    let form = "--x\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\ntext\r\n--x--\r\n";
    let request =
        server.request("PUT /v1/messages/m").header("Content-Type", "multipart/form-data; boundary=x");
    assert!(send(request.body(form)).ok()["warning"].as_str().unwrap().contains("--data-binary"));
    server.assert_holds("m", form.as_bytes());
    assert_eq!(server.put("m", form).get("warning"), None);
}

#[test]
fn a_wrong_token_reads_differently_from_none_and_a_log_gets_no_link() {
    let server = Server::start(&[("API_TOKEN", "secret")]);
    let list = || server.request("GET /v1/messages");
    send(list()).assert_problem(401, "unauthorized", "no token was sent");
    send(list().bearer_auth("other")).assert_problem(401, "unauthorized", "the token is wrong");
    send(list().header("Authorization", "secret")).assert_problem(
        401,
        "unauthorized",
        "does not say `Bearer",
    );
    assert!(!server.log().contains("sign-in"));
    send(server.request("POST /sign-in").body(r#"{"code": ""}"#)).assert_problem(403, "link_expired", "once");
}
