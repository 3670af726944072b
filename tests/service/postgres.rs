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
/// the users `only_tls`, `only_plain` and `certified` may connect in no other way than their names say.
struct Secured {
    database: Database,
    certificates: PathBuf,
    server: Server,
}

impl Secured {
    fn new(test: &str) -> Option<Self> {
        let certificates = service("TANNERY_TEST_POSTGRES_CERTIFICATES", test)?.to_file_path().unwrap();
        let server = Server::stopped(&[("DEVICES", "4"), ("LOG", "trace")]);
        for name in ["ca.crt", "other.crt", "certified.crt", "certified.key"] {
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
fn a_client_certificate_is_offered_and_no_temporary_folder_is_needed() {
    let Some(mut secured) = Secured::new("sslcert") else { return };
    let cases = [
        ("certified@localhost?sslmode=require&sslcert=certified.crt&sslkey=certified.key", Encrypted),
        ("certified@localhost?sslmode=require&sslcert=certified.crt", Refused),
        ("certified@localhost?sslmode=require", Refused),
    ];
    secured.assert_links(&["TMPDIR=/absent"], &cases);
}

/// The driver's TLS features bring a list of public roots, and `cargo package` drops a patch that empties it.
#[test]
fn the_program_has_no_roots_of_its_own_however_it_is_built() {
    assert!(!include_str!("../../Cargo.lock").contains("\"webpki-roots\""));
    assert!(!include_str!("../../Cargo.toml").contains("[patch"));
}

#[test]
fn the_catalog_is_backed_up_through_every_url_that_the_server_takes() {
    let Some(mut secured) = Secured::new("backups of PostgreSQL") else { return };
    let roots = format!("PGSSLROOTCERT={}", fs::read_to_string(secured.certificates.join("ca.crt")).unwrap());
    let cases: [(&str, &[&str]); 9] = [
        ("test@localhost?statement-cache-capacity=5&options[work_mem]=8MB&unheard_of=1", &[]),
        ("test@localhost?options=-c+work_mem%3D8MB&password=a%26b", &[]),
        ("only_tls@localhost?ssl=true", &[]),
        ("only_plain@localhost?ssl-mode=DISABLE", &["PGSSLMODE=require"]),
        ("nobody@localhost?user=only_tls&ssl-mode=verify-full&ssl-ca=ca.crt", &[]),
        ("only_tls@localhost?sslrootcert=system", &["SSL_CERT_FILE=ca.crt"]),
        ("only_tls@localhost?sslmode=verify-full", &[&roots]),
        ("only_tls@elsewhere.invalid?hostaddr=127.0.0.1&sslmode=verify-ca&sslrootcert=ca.crt", &[]),
        ("certified@localhost?ssl-cert=certified.crt&ssl-key=certified.key", &["PGSERVICE=absent"]),
    ];
    let backup = secured.server.root.path().join("backup.sql");
    for (target, variables) in cases {
        assert_ne!(secured.connect(target, variables), Refused, "{target}");
        let (code, _, complaint) = secured.server.run(&["backup-catalog", "backup.sql"]);
        assert_eq!(code, 0, "{target}: {complaint}");
        assert!(fs::read_to_string(&backup).unwrap().contains("CREATE TABLE public.messages"));
        fs::remove_file(&backup).unwrap();
    }
    // What the server distrusts gets no password from a backup either.
    assert_eq!(secured.connect("test@localhost?ssl=true&ssl-ca=other.crt", &[]), Refused);
    let (code, _, complaint) = secured.server.run(&["backup-catalog", "backup.sql"]);
    assert!(code == 1 && complaint.contains("certificate verify failed") && !backup.exists(), "{complaint}");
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
