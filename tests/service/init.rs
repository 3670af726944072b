//! From empty disks to a running store.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const DISKS: [&str; 4] = ["a", "b c", "d'e", "ü\"f"];

fn machine() -> Server {
    let server = Server::stopped(&[]);
    DISKS.iter().for_each(|disk| fs::create_dir(server.root.path().join(disk)).unwrap());
    server
}

fn init(server: &Server, flags: &[&str]) -> (i32, String, String) {
    server.run(&[&["init"], &DISKS[..], flags].concat())
}

#[test]
fn init_makes_a_sealed_and_guarded_store_that_survives_its_parity() {
    let mut server = machine();
    let (code, printed, warnings) = init(&server, &["--dir", "a/../data", "--zones", "x,x,y,y"]);
    assert!(code == 0 && warnings.contains("are on one file system"), "{warnings}");
    assert!(printed.contains("The store is 2+2: ") && printed.contains("restic init"), "{printed}");
    assert!(printed.contains("Copy tannery.key, tannery.toml and restic-password to"), "{printed}");
    assert_eq!(fs::read_to_string(server.data().join(".gitignore")).unwrap(), "*\n");
    let mode = |name: &str| fs::metadata(server.data().join(name)).unwrap().permissions().mode() & 0o777;
    let files = ["", "tannery.toml", "tannery.key", "admin-token", "env", "restic-password", "catalog.db"];
    assert_eq!(files.map(mode), [0o700, 0o600, 0o600, 0o600, 0o600, 0o600, 0o600]);

    let settings = fs::read_to_string(server.data().join("tannery.toml")).unwrap();
    assert!(!settings.contains(".."), "the store must not need the disk a");
    let settings: toml::Table = settings.parse().unwrap();
    let [token, secret] = ["api_token", "s3_secret_key"].map(|key| settings[key].as_str().unwrap());
    assert!(!printed.contains(token) && !printed.contains(secret));
    let mut shell = std::process::Command::new("sh");
    shell
        .args(["-c", ". ./env && echo $AWS_SECRET_ACCESS_KEY $RESTIC_REPOSITORY"])
        .current_dir(server.data());
    assert_eq!(
        shell.output().unwrap().stdout,
        format!("{secret} s3:http://127.0.0.1:9000/restic\n").as_bytes()
    );

    server.settings =
        vec![("CONFIG".into(), "data/tannery.toml".into()), ("S3_LISTEN".into(), "127.0.0.1:0".into())];
    server.restart();
    assert_eq!(server.call("GET /v1/messages").status, 401);
    let info = send(server.request("PUT /v1/messages/m").bearer_auth(token).body("hello")).ok();
    assert_eq!(info["sealed"], true);
    DISKS[..2].iter().for_each(|disk| remove_all(server.root.path().join(disk)).unwrap());
    server.restart();
    assert_eq!(send(server.request("GET /v1/messages/m").bearer_auth(token)).bytes, b"hello");
}

#[test]
fn the_choices_are_those_that_can_be_built_and_a_dry_run_writes_nothing() {
    let server = Server::stopped(&[]);
    let disks: Vec<String> = (0..18).map(|disk| format!("d{disk}")).collect();
    disks.iter().for_each(|disk| fs::create_dir(server.root.path().join(disk)).unwrap());
    for (count, offered, chosen) in [
        (1, json!([null]), json!(null)),
        (3, json!([1]), json!(1)),
        (6, json!([1, 2, 3]), json!(2)),
        (18, json!([2, 4, 6, 8]), json!(4)),
    ] {
        let names = disks[..count].iter().map(String::as_str);
        let arguments: Vec<&str> = ["init", "--dry-run", "--json"].into_iter().chain(names).collect();
        let plan: Value = serde_json::from_str(&server.run(&arguments).1).unwrap();
        let choices = plan["choices"].as_array().unwrap();
        let parities: Value = choices.iter().map(|choice| choice["parity"].clone()).collect();
        assert_eq!((parities, &plan["parity"]), (offered, &chosen));
        for choice in choices.iter().filter(|_| count > 1) {
            let (width, parity) = (count.min(16), number(&choice["parity"]));
            let ideal = width as f64 / (width - parity) as f64;
            assert!((choice["space"].as_f64().unwrap() / ideal - 1.0).abs() < 0.02, "{choice}");
            assert_eq!(choice["device_losses_tolerated"], parity);
        }
    }
    assert!(!server.root.path().join("tannery-store").exists());
    assert_eq!(fs::read_dir(server.root.path().join("d0")).unwrap().count(), 0);
}

#[test]
fn init_names_what_is_wrong_and_neither_overwrites_nor_leaves_anything() {
    let server = machine();
    let root = server.root.path();
    fs::write(root.join("file"), "").unwrap();
    fs::create_dir(root.join("$x")).unwrap();
    fs::create_dir_all(root.join("used/tannery/shards")).unwrap();
    for (flags, words) in [
        (&["nowhere"][..], "mount the disk first"),
        (&["file"], "not a directory"),
        (&["./a/"], "a and ./a/ are the same place"),
        (&["used"], "is not empty"),
        (&["$x"], "a path with '$'"),
        (&["s3://bucket"], "takes directories"),
        (&["--parity", "4"], "less than the number of devices"),
        (&["--zones", "x,y"], "2 names for 4 disks"),
        (&["--listen", "9000"], "different ports"),
        (&["--dir", "file"], "not a directory"),
        (&["--dir", "file/below"], "cannot create"),
    ] {
        let (code, _, complaint) = init(&server, flags);
        assert!(code != 0 && complaint.contains(words), "{flags:?}: {complaint}");
        assert!(!root.join("tannery-store").exists() && !root.join("a/tannery").exists(), "{flags:?}");
    }
    assert_eq!(init(&server, &["--parity", "1"]).0, 0);
    let key = fs::read(root.join("tannery-store/tannery.key")).unwrap();
    let (code, _, complaint) = init(&server, &[]);
    assert!(code == 2 && complaint.contains("nothing is overwritten"), "{complaint}");
    assert_eq!(fs::read(root.join("tannery-store/tannery.key")).unwrap(), key);
}

#[test]
fn a_key_file_opens_however_an_editor_saved_it() {
    let mut server = Server::stopped(&[("KEY_FILE", "key"), ("DEVICES", "2")]);
    assert_eq!(server.run(&["keygen", "key"]).0, 0);
    server.restart();
    server.put("m", "hello");
    let path = server.root.path().join("key");
    let text = fs::read_to_string(&path).unwrap();
    let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in
        [text.replace('\n', "\r").into_bytes(), format!("\u{feff}{text}").repeat(2).into_bytes(), wide]
    {
        fs::write(&path, bytes).unwrap();
        server.restart();
        server.assert_holds("m", b"hello");
    }
    fs::write(&path, text.replace('\n', " ")).unwrap();
    assert!(server.try_restart().unwrap_err().contains("inside a comment"));
}
