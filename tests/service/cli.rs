//! The command line as a client.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::proxy::{Link, Proxy};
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
    assert!(printed(&["info", "a/ä %"]).contains("the loss of any 9 devices"));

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
    assert_eq!([outcome("verified"), &story["attack"]["verified"]["outcome"]], ["right", "right"]);
    assert_eq!(
        [&story["attack"]["unsealed"]["outcome"], &story["attack"]["sealed"]["outcome"]],
        ["wrong", "right"]
    );
    assert!((13_056..=13_057).contains(&number(&story["repaired"])));
    assert_eq!(fs::read_dir(&server.root).unwrap().count(), 1);
}

#[track_caller]
fn assert_fails(server: &Server, arguments: &str, code: i32, words: &str) {
    let (found, _, complaint) = server.run(&arguments.split(' ').collect::<Vec<_>>());
    assert!(found == code && complaint.contains(words), "{arguments} gave {found}: {complaint}");
}

#[track_caller]
fn printed(server: &Server, arguments: &str) -> String {
    let (code, stdout, stderr) = server.run(&arguments.split(' ').collect::<Vec<_>>());
    assert_eq!(code, 0, "{arguments}: {stderr}");
    stdout
}

#[test]
fn a_large_put_reports_an_early_refusal() {
    let server = Server::start(&[("API_TOKEN", "secret"), ("MAX_MESSAGE_SIZE", "70 MB")]);
    for (name, size) in [("small", 10), ("large", 60_000_000), ("huge", 80_000_000)] {
        fs::File::create(server.root.path().join(name)).unwrap().set_len(size).unwrap();
    }
    printed(&server, "put small --id m");
    assert_fails(&server, "put large --id m --no-replace", 1, "leave out --no-replace");
    assert_fails(&server, "put large --vertices 17", 2, "--vertices is 17");
    assert_fails(&server, "put large --token other", 5, "the token is wrong");
    assert_fails(&server, "put huge", 2, "max_message_size");
    server.simulate(0..12, json!({"state": "offline"}));
    assert_fails(&server, "put large", 6, "`tannery devices`");

    let mut endless = server.command(&["put", "--url", &server.url, "--token", "other"]);
    let mut endless = endless.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let _open = endless.stdin.take();
    assert_eq!(endless.wait().unwrap().code(), Some(5));
}

#[test]
fn folders_are_stored_by_name_listed_by_prefix_and_never_left() {
    let server = Server::start(&[]);
    let path = |name: &str| server.root.path().join(name);
    fs::create_dir_all(path("docs/sub")).unwrap();
    for name in ["docs/a", "docs/sub/a", "doc", "docs0"] {
        fs::write(path(name), name).unwrap();
    }
    std::os::unix::fs::symlink("..", path("docs/loop")).unwrap();
    assert_eq!(printed(&server, "put docs/ doc docs0"), "doc\ndocs/a\ndocs/sub/a\ndocs0\n");
    assert_fails(&server, "put docs/a docs/sub/a", 2, "both be stored as \"a\"");
    assert_fails(&server, "put docs --id x", 2, "--prefix");
    assert_fails(&server, "put doc docs/a --no-replace", 1, "1 of 2 files");
    server.assert_holds("a", b"docs/a");
    assert_eq!(printed(&server, "put doc --prefix ../"), "../doc\n");

    let ids = |arguments: &str| {
        let listed: Value =
            serde_json::from_str(&printed(&server, &format!("ls {arguments} --json"))).unwrap();
        listed["messages"].as_array().unwrap().iter().map(|info| info["id"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(ids("docs/"), ["docs/a", "docs/sub/a"]);
    assert_eq!(ids("doc --limit 2"), ["doc", "docs/a"]);
    assert_eq!(ids("docs --after docs/a"), ["docs/sub/a", "docs0"]);

    printed(&server, "get docs/sub/a out/");
    assert_eq!(fs::read(path("out/a")).unwrap(), b"docs/sub/a");
    fs::write(path("doc"), "untouched").unwrap();
    std::os::unix::fs::symlink("../doc", path("out/doc")).unwrap();
    printed(&server, "get ../doc out");
    assert_eq!(["out/doc", "doc"].map(|name| fs::read_to_string(path(name)).unwrap()), ["doc", "untouched"]);
    assert_fails(&server, "get docs/.. out", 2, "does not end in a file name");
}

#[test]
fn an_interrupted_get_leaves_nothing() {
    let server = Server::start(&[]);
    server.put("m", random_bytes(2_000_000, 1));
    let ((proxy, url), folder) = (Proxy::before(&server.url), server.root.path().join("out"));
    proxy.set(Link::Throttled(10_000));
    let mut get = server.command(&["get", "m", "out/", "--url", &url]).spawn().unwrap();
    eventually("the download starts", || files_in(&folder).pop());
    kill_process(Pid::from_child(&get), Signal::TERM).unwrap();
    assert_eq!((get.wait().unwrap().code(), files_in(&folder).len()), (Some(143), 0));
}

#[test]
fn no_control_character_is_printed() {
    let server = Server::start(&[]);
    server.put("a%E2%80%AEb", "x");
    for arguments in [
        "ls",
        "ls --json",
        "info a\u{202e}b",
        "info x\u{202e}",
        "info x\u{1b}[2J",
        "put \u{1b}]0;title\u{7}\u{9b}",
        "ls --\u{202e}",
        "lab plan --graph \u{202e}\u{1b}[2J",
    ] {
        let (_, stdout, stderr) = server.run(&arguments.split(' ').collect::<Vec<_>>());
        let text = stdout + &stderr;
        assert!(!text.is_empty() && !text.contains(['\u{202e}', '\u{1b}', '\u{7}', '\u{9b}']), "{text:?}");
    }
    let listed: Value = serde_json::from_str(&printed(&server, "ls --json")).unwrap();
    assert_eq!(listed["messages"][0]["id"], "a\u{202e}b");
}

#[test]
fn slips_are_understood_or_named() {
    let server = Server::start(&[("API_TOKN", "secret"), ("SERVICE_HOST", "x"), ("PORT_8080_TCP", "x")]);
    assert!(server.log().contains("did you mean TANNERY_API_TOKEN?"));
    assert_eq!(server.log().matches("is not a setting").count(), 1);
    server.put("m?symbol_size=1&vertices=32", vec![7; 2000]);
    assert!(printed(&server, "symbol m 1,999").contains("hex      07"));
    assert_fails(&server, "symbol m 0 --max-queries 1", 4, "a higher --max-queries, or --fallback");
    assert_fails(&server, "corrupt m --rate 1", 0, "means 100%");
    assert_fails(&server, "devices --data-dir elsewhere", 5, "no token was given");
}
