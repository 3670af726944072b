//! The command line as a client.

use std::fs;
use std::process::Stdio;

use crate::support::*;

#[test]
fn the_commands_do_the_main_job_and_find_the_admin_token() {
    let (server, message) = (Server::start(&[("API_TOKEN", "secret")]), random_bytes(300_000, 1));
    let file = |name: &str| server.root.path().join(name);
    fs::write(file("in put"), &message).unwrap();
    let printed = |arguments: &[&str]| {
        let (code, stdout, stderr) = server.run(arguments);
        assert_eq!(code, 0, "{arguments:?}: {stderr}");
        stdout
    };
    let json = |arguments: &[&str]| {
        serde_json::from_str::<Value>(&printed(&[arguments, &["--json"]].concat())).unwrap()
    };

    assert_eq!(printed(&["put", "in put", "--id", "a/ä %", "--symbol-size", "100"]), "a/ä %\n");
    assert_eq!(
        printed(&["corrupt", "a/ä %", "--rate", "5%", "--seed", "1"]),
        "Corrupted 408 positions (seed 1).\n"
    );
    assert_eq!(json(&["symbol", "a/ä %", "2"])["hex"], hex::encode(&message[200..300]));
    assert!(printed(&["symbol", "a/ä %", "0", "--codeword", "0"]).contains("of 8,160 positions"));
    printed(&["get", "a/ä %", "-o", "out"]);
    assert!(fs::read(file("out")).unwrap() == message);
    assert_eq!(printed(&["repair", "a/ä %"]), "Repaired 408 symbols in 16 shards.\n");
    assert!(printed(&["info", "a/ä %"]).contains("the loss of any 5 devices"));

    let mut piped = server.command(&["put", "--url", &server.url, "--id", "piped"]);
    assert!(
        piped
            .stdin(fs::File::open(file("in put")).unwrap())
            .stdout(Stdio::null())
            .status()
            .unwrap()
            .success()
    );
    assert!(server.command(&["get", "--url", &server.url, "piped"]).output().unwrap().stdout == message);
    assert_eq!(printed(&["ls"]).lines().count(), 3);
    printed(&["rm", "piped"]);
    assert_eq!(json(&["ls"])["messages"].as_array().unwrap().len(), 1);
    assert_eq!(json(&["devices", "set", "3", "offline"])["state"], "offline");
    assert!(printed(&["status"]).contains("15 of 16 online"));
    assert!(printed(&["completions", "bash"]).contains("rebuild-catalog"));
}

#[test]
fn failures_have_their_exit_codes_and_leave_no_partial_file() {
    let mut server = Server::start(&[]);
    server.put("m?vertices=32&symbol_size=64", random_bytes(500_000, 1));
    server.corrupt("m", json!({"rate": 0.6, "codeword": 2}));
    fs::write(server.root.path().join("out"), "earlier").unwrap();
    let cases: [(&[&str], i32, &str); 6] = [
        (&["corrupt", "m", "--rate", "5"], 2, "from 0% to 100%"),
        (&["put", "absent"], 2, "cannot read absent"),
        (&["put", "out", "--vertices", "3"], 2, "from 16 to 4096"),
        (&["get", "absent", "out"], 3, "no message \"absent\""),
        (&["get", "m", "out"], 4, "broke off"),
        (&["repair", "m", "--token", "wrong"], 5, "admin token"),
    ];
    for (arguments, code, words) in cases {
        let (found, _, complaint) = server.run(arguments);
        assert!(found == code && complaint.contains(words), "{arguments:?} gave {found}: {complaint}");
    }
    assert_eq!(fs::read(server.root.path().join("out")).unwrap(), b"earlier");
    assert_eq!(fs::read_dir(&server.root).unwrap().count(), 3, "only data, log and out");
    server.stop();
    assert_eq!(server.run(&["status"]).0, 6);
}

#[test]
fn the_demo_corrects_what_storage_gets_wrong_and_cleans_up() {
    let server = Server::stopped(&[]);
    fs::write(server.root.path().join("file"), random_bytes(500_000, 1)).unwrap();
    let story: Value = serde_json::from_str(&server.run(&["demo", "file", "--json"]).1).unwrap();
    let outcome = |decoder: &str| {
        &story["reads"].as_array().unwrap().iter().find(|read| read["decoder"] == decoder).unwrap()["outcome"]
    };
    assert_eq!([outcome("none"), outcome("checksum"), outcome("adaptive")], ["wrong", "wrong", "right"]);
    assert!((13_056..=13_057).contains(&number(&story["repaired"])));
    assert_eq!(fs::read_dir(&server.root).unwrap().count(), 1);
}
