use super::*;

fn load(bytes: &[u8], variables: &[(&str, &str)]) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let variable =
        |name: &str| variables.iter().find(|(known, _)| *known == name).map(|(_, value)| value.to_string());
    Config::load(Some(file.path()), variable)
        .map_err(|error| error.to_string().replace(file.path().to_str().unwrap(), "FILE"))
}

#[test]
fn a_file_loads_however_it_was_saved() {
    let text = "# für später\r\ndata_dir = 'dätä'\r\nmax_message_size = \"5 gb\"\r\n";
    let utf16 = |to_bytes: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{text}").encode_utf16().flat_map(to_bytes).collect()
    };
    let forms: [Vec<u8>; 6] = [
        text.into(),
        format!("\u{feff}{text}").into(),
        text.replace("\r\n", "\r").into(),
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, "\u{feff}"),
        utf16(u16::to_le_bytes, ""),
    ];
    for bytes in forms {
        let config = load(&bytes, &[]).unwrap();
        assert_eq!((config.data_dir.to_str(), config.max_message_size), (Some("dätä"), 5_000_000_000));
    }
    assert_eq!(load(b"# f\xfcr\nworkers = 3", &[]).unwrap().workers, 3);
}

#[test]
fn sizes_are_read_as_people_write_them() {
    for (text, size) in [("\"5GiB\"", 5 << 30), ("'1.5 mib'", 3 << 19), ("4096", 4096), ("'10 KB'", 10_000)] {
        assert_eq!(
            load(format!("max_message_size = {text}").as_bytes(), &[]).unwrap().max_message_size,
            size
        );
    }
}

#[test]
fn errors_name_the_line_and_the_cause_but_no_secret() {
    let cases: [(&[u8], &str); 7] = [
        (b"scrub = true\n\nlisen = 'x'", "FILE, line 3: unknown key \"lisen\""),
        (b"\n[limits]\nworkers = 2", "FILE, line 2: unknown key \"limits\""),
        (
            b"\nworkers = -1",
            "FILE, line 2: bad value for workers: \"-1\" is not a whole number from 1 to 256",
        ),
        (
            b"buffer_memory = '5 parsecs'",
            "FILE, line 1: bad value for buffer_memory: \"5 parsecs\" is not a size",
        ),
        (b"devices = ['a', 'a/']", "FILE, line 1: bad value for devices: devices 0 and 1 are the same place"),
        (b"\ndata_dir = 'd\xe4t'", "FILE, line 2: this is not valid UTF-8"),
        (b"\napi_token = hunter2", "FILE, line 2: "),
    ];
    for (bytes, expected) in cases {
        let error = load(bytes, &[]).unwrap_err();
        assert!(error.starts_with(expected) && !error.contains("hunter2"), "{error}");
    }
    assert!(load(b"", &[("TANNERY_SCRUB", "maybe")]).unwrap_err().starts_with("TANNERY_SCRUB: bad value"));
}

#[test]
fn settings_as_people_type_them_give_the_clean_result() {
    let home = std::env::home_dir().unwrap();
    for (typed, clean) in [
        ("devices = 'd0, d1,d2'", "devices = ['d0', 'd1', 'd2']"),
        ("allowed_hosts = 'a.example,b.example'", "allowed_hosts = ['a.example', 'b.example']"),
        ("data_dir = '$HOME/tannery'", &format!("data_dir = {:?}", home.join("tannery"))),
        ("catalog = 'sqlite:~/c.db'", &format!("catalog = 'sqlite:{}'", home.join("c.db").display())),
        ("max_queries = '48,640'", "max_queries = 48640"),
        ("listen = ':81'", "listen = '127.0.0.1:81'"),
        ("listen = 81", "listen = 'http://127.0.0.1:81/'"),
        ("listen = '*:81'", "listen = '0.0.0.0:81'"),
    ] {
        assert_eq!(load(typed.as_bytes(), &[]).unwrap(), load(clean.as_bytes(), &[]).unwrap(), "{typed}");
    }
}

#[test]
fn ambiguous_settings_name_their_cause() {
    for (typed, cause) in [
        ("devices = ['d0,d1']", "looks like several"),
        ("devices = 'd0 d1'", "looks like several"),
        ("devices = 'd0;d1'", "looks like several"),
        ("devices = ['a', 'disk{0..3}']", "like a pattern"),
        ("devices = ['s3://b/0,s3://b/1']", "looks like several"),
        ("admin_token = '...'", "placeholder"),
        ("api_token = '<token>'", "placeholder"),
        ("api_token = '${API_TOKEN}'", "placeholder"),
        ("api_token = 'CHANGE_ME'", "placeholder"),
        ("max_message_size = '1,024 MiB'", "the comma"),
    ] {
        let error = load(typed.as_bytes(), &[]).unwrap_err();
        assert!(error.contains(cause), "{typed}: {error}");
    }
}

#[test]
fn characters_that_pass_for_others_are_named() {
    for (typed, cause) in [
        ("workers\u{a0}= 2", "a no-break space (U+00A0)"),
        ("\u{a0}", "a no-break space"),
        ("buffer_memory = '5\u{200b}GiB'", "an invisible character (U+200B)"),
        ("\u{feff}workers = 2", "an invisible character (U+FEFF)"),
        ("data_dir = 'data\u{200e}'", "an invisible character"),
        ("api_token = 'hunter2\u{2060}'", "an invisible character"),
        ("api_token = “hunter2”", "a typographic quote (U+201C)"),
        ("api_token = \"hunter2”", "a typographic quote (U+201D)"),
        ("workers ＝ 2", "a full-width character"),
        ("s\u{441}rub = true", "a Cyrillic or Greek letter"),
        ("data_dir = 'it’s' x # “y”", "write key = value"),
    ] {
        let error = load(format!("# “a\u{a0}comment”\n{typed}").as_bytes(), &[]).unwrap_err();
        assert!(error.starts_with("FILE, line 2: ") && error.contains(cause), "{typed}: {error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
    assert!(load(b"", &[("TANNERY_LISTEN", "127.0.0.1\u{ff1a}80")]).unwrap_err().contains("full-width"));
}

#[test]
fn tls_needs_both_of_its_files() {
    assert!(load(b"tls_key = 'k'", &[]).unwrap_err().contains("needs tls_certificate too"));
    assert!(load(b"tls_certificate = 'c'", &[]).unwrap_err().contains("needs tls_key too"));
    assert!(load(b"tls_certificate = 'c'", &[("TANNERY_TLS_KEY", "k")]).is_ok());
}

#[test]
fn variables_beat_the_file() {
    let config = load(
        b"workers = 3\nscrub = false",
        &[("TANNERY_WORKERS", "5"), ("TANNERY_SCRUB", ""), ("TANNERY_DEVICES", "a, b")],
    )
    .unwrap();
    assert_eq!((config.workers, config.scrub, config.device_addresses().len()), (5, false, 2));
}

#[test]
fn the_example_shows_every_setting_with_its_default() {
    let example = include_str!("../../config/tannery.toml");
    assert!(SETTINGS.iter().all(|(key, _)| example.contains(&format!("{key} = "))));
    assert_eq!(load(example.as_bytes(), &[]), Ok(Config::default()));
}
