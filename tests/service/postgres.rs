//! How the server connects to PostgreSQL, and which databases it accepts.

use std::fs;
use std::path::PathBuf;

use url::Url;

use crate::database::{Database, Session};
use crate::support::*;

/// How a connection ends up.
#[derive(Debug, PartialEq, Clone, Copy)]
enum Link {
    Encrypted,
    Plain,
    Refused,
}

use Link::*;

/// A database on the server of `.ci/services`. Its certificate is for `localhost` and from `ca.crt`, and
/// the users `only_tls` and `only_plain` may connect in no other way.
struct Secured {
    database: Database,
    certificates: PathBuf,
    server: Server,
}

impl Secured {
    fn new(test: &str) -> Option<Self> {
        let certificates = service("TANNERY_TEST_POSTGRES_CERTIFICATES", test)?.to_file_path().unwrap();
        let server = Server::stopped(&[("DEVICES", "4"), ("LOG", "trace")]);
        for name in ["ca.crt", "other.crt"] {
            fs::copy(certificates.join(name), server.root.path().join(name)).unwrap();
        }
        Some(Self { database: Database::postgres(test)?, certificates, server })
    }

    /// `target` is `USER@HOST?QUERY`. The server's directory is its home.
    fn connect(&mut self, target: &str, variables: &[&str]) -> Link {
        let url = Url::parse(&self.database.url).unwrap();
        let (user_and_host, query) = target.split_once('?').unwrap();
        let name = format!("case{}", rand::random::<u32>());
        let url = format!(
            "postgres://{user_and_host}:{}{}?{query}&application_name={name}",
            url.port().unwrap(),
            url.path()
        );
        self.server.settings.retain(|(key, _)| key != "CATALOG");
        self.server.settings.push(("CATALOG".into(), url));
        let home = format!("HOME={}", self.server.root.path().display());
        self.server.wrapper = ["env", &home].iter().chain(variables).map(|word| word.to_string()).collect();
        if self.server.try_restart().is_err() {
            return Refused;
        }
        assert_eq!(self.server.call("GET /readyz").status, 200);
        let sessions = format!(
            "SELECT DISTINCT ssl::text FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = '{name}'"
        );
        match &self.database.run(&sessions)[..] {
            [is_encrypted] if is_encrypted == "true" => Encrypted,
            [_] => Plain,
            sessions => panic!("{target} has the sessions {sessions:?}"),
        }
    }

    #[track_caller]
    fn assert_links(&mut self, variables: &[&str], cases: &[(&str, Link)]) {
        for &(target, expected) in cases {
            assert_eq!(self.connect(target, variables), expected, "{target} with {variables:?}");
        }
    }
}

#[test]
fn the_weak_modes_fall_back_as_libpqs_do() {
    let Some(mut secured) = Secured::new("sslmode") else { return };
    let cases = [
        ("test@localhost?sslmode=disable", Plain),
        ("only_tls@localhost?sslmode=disable", Refused),
        ("test@localhost?sslmode=allow", Plain),
        ("only_tls@localhost?sslmode=allow", Encrypted),
        ("test@localhost?", Encrypted),
        ("only_plain@localhost?sslmode=prefer", Plain),
        ("test@localhost?sslmode=prefer&sslrootcert=other.crt", Plain),
        ("only_tls@localhost?sslmode=prefer&sslrootcert=other.crt", Refused),
        ("test@localhost?sslmode=require", Encrypted),
        ("only_plain@localhost?sslmode=require", Refused),
        ("test@localhost?sslmode=requir", Refused),
    ];
    secured.assert_links(&[], &cases);
    secured.assert_links(&["PGSSLMODE=require"], &[("only_plain@localhost?", Refused)]);
}

#[test]
fn only_the_roots_that_are_given_are_trusted() {
    let Some(mut secured) = Secured::new("sslrootcert") else { return };
    let cases = [
        ("test@127.0.0.1?sslmode=require&sslrootcert=ca.crt", Encrypted),
        ("test@localhost?sslmode=require&sslrootcert=other.crt", Refused),
        ("test@localhost?sslmode=require&sslrootcert=absent.crt", Refused),
        ("test@127.0.0.1?sslmode=verify-ca&sslrootcert=ca.crt", Encrypted),
        ("test@localhost?sslmode=verify-ca&sslrootcert=other.crt", Refused),
        ("test@localhost?sslmode=verify-full&sslrootcert=ca.crt", Encrypted),
        ("test@127.0.0.1?sslmode=verify-full&sslrootcert=ca.crt", Refused),
        ("test@localhost?sslmode=verify-full&sslrootcert=other.crt", Refused),
        ("test@localhost?sslmode=verify-full", Refused),
        ("test@localhost?sslrootcert=system", Encrypted),
        ("test@127.0.0.1?sslrootcert=system", Refused),
        ("test@localhost?sslmode=require&sslrootcert=system", Refused),
    ];
    // The machine trusts the server's authority throughout.
    secured.assert_links(&["SSL_CERT_FILE=ca.crt"], &cases);
    secured.assert_links(&[], &[("test@localhost?sslrootcert=system", Refused)]);
    secured.assert_links(&["PGSSLROOTCERT=other.crt"], &[("test@localhost?sslmode=require", Refused)]);

    let folder = secured.server.root.path().join(".postgresql");
    fs::create_dir(&folder).unwrap();
    for (name, link) in [("ca.crt", Encrypted), ("other.crt", Refused)] {
        fs::copy(secured.certificates.join(name), folder.join("root.crt")).unwrap();
        let cases = [("test@localhost?sslmode=require", link), ("test@localhost?sslmode=verify-full", link)];
        secured.assert_links(&[], &cases);
    }
}

#[test]
fn no_secret_of_the_catalogs_reaches_the_log() {
    let Some(mut secured) = Secured::new("secrets in the catalog's URL") else { return };
    let passwords = secured.server.root.path().join(".pgpass");
    fs::write(&passwords, "*:hush\n").unwrap();
    fs::set_permissions(passwords, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    for (target, link) in [
        ("test@localhost?sslpassword=hush&pasword=hush&hush", Encrypted),
        ("only_plain:hush@localhost?sslmode=require&password=hush&sslpassword=hush", Refused),
    ] {
        assert_eq!(secured.connect(target, &[]), link);
        let log = secured.server.log();
        assert!(log.contains("sslpassword") && !log.contains("hush"), "{log}");
    }
}

#[test]
fn a_database_that_would_misorder_ids_is_refused() {
    let Some(admin) = service("TANNERY_TEST_POSTGRES", "encodings") else { return };
    let mut session = Session::open(admin.as_str()).unwrap();
    let name = format!("tannery_{}", rand::random::<u64>());
    for encoding in ["WIN1252", "LATIN1", "SQL_ASCII"] {
        let create = format!("CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0");
        session.run(&create).unwrap();
        let mut server = Server::stopped(&[("CATALOG", admin.join(&name).unwrap().as_str())]);
        if encoding == "SQL_ASCII" {
            // It stores the bytes as they come.
            server.restart();
            let ids = ["z", "é", "€", "😀"];
            ids.iter().for_each(|id| _ = server.put(id, ""));
            let page = server.call("GET /v1/messages").ok();
            assert!(page["messages"].as_array().unwrap().iter().map(|message| &message["id"]).eq(&ids));
        } else {
            assert!(server.try_restart().unwrap_err().contains("ENCODING 'UTF8'"));
        }
        session.run(&format!("DROP DATABASE {name} WITH (FORCE)")).unwrap();
    }
}
