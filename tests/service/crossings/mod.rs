//! Every command and every route of both ports, on every kind of object. `table.txt` says what must happen.

mod specimen;

use std::collections::BTreeSet;
use std::fs;

use specimen::{KEY, Kind, Specimen};

use crate::support::*;

struct Row {
    preparation: Option<&'static str>,
    step: &'static str,
    /// One for each kind, or one for all.
    outcomes: Vec<&'static str>,
    proof: &'static str,
}

fn rows() -> impl Iterator<Item = Row> {
    let lines = include_str!("table.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.map(|line| {
        let [outcomes, proof, step] = Vec::from_iter(line.split('|').map(str::trim))[..] else {
            panic!("{line}")
        };
        let prepared = step.strip_prefix('[').and_then(|rest| rest.split_once("] "));
        let outcomes = Vec::from_iter(outcomes.split_whitespace());
        assert!([1, 8].contains(&outcomes.len()), "{line}");
        Row {
            preparation: prepared.map(|(first, _)| first),
            step: prepared.map_or(step, |(_, step)| step),
            outcomes,
            proof,
        }
    })
}

/// A walk through the table.
struct Walk {
    specimen: Specimen,
    upload: String,
    devices: usize,
}

impl Walk {
    fn prepare(&mut self, preparation: &str) {
        let specimen = &mut self.specimen;
        match preparation {
            "begin an upload" => {
                self.upload = specimen.s3.begin_upload(&format!("/{}/copy", specimen.bucket), &[])
            }
            "empty device 0" => remove_all(specimen.server.device(0)).unwrap(),
            "list another device" => {
                self.devices += 1;
                specimen.server.settings.push(("DEVICES".into(), self.devices.to_string()));
                specimen.restart();
            }
            "lose the catalog" => {
                specimen.server.stop();
                specimen.server.remove_catalog();
            }
            _ => panic!("{preparation} is no preparation"),
        }
    }

    fn fill_in(&self, step: &str) -> String {
        let specimen = &self.specimen;
        let blanks = [
            ("{id}", specimen.id()),
            ("{object}", specimen.name()),
            ("{bucket}", specimen.bucket.clone()),
            ("{version=}", specimen.version_after("version=")),
            ("{versionId=}", specimen.version_after("versionId=")),
            ("{?versionId=}", specimen.version_after("?versionId=")),
            ("{--version-id}", specimen.version_after("--version-id ")),
            ("{VersionId}", specimen.version.as_deref().unwrap_or("null").into()),
            ("{upload}", self.upload.clone()),
        ];
        let mut step = blanks.iter().fold(step.to_owned(), |step, (blank, text)| step.replace(blank, text));
        if step.contains("{tag}") {
            let parts = specimen.s3.call(&format!("GET /{}/copy?uploadId={}", specimen.bucket, self.upload));
            step = step.replace("{tag}", parts.elements("ETag").first().map_or("none", String::as_str));
        }
        // A route's own variable is written with its value, as in {device:0}.
        while let Some((start, end)) =
            step.find("/{").and_then(|start| Some((start, start + step[start..].find('}')?)))
        {
            let value = step[start..end].split_once(':').unwrap().1.to_owned();
            step.replace_range(start + 1..=end, &value);
        }
        step
    }

    /// Returns the status or the exit code, what came back, and the rest of what was said.
    fn take(&self, step: &str) -> (u16, Vec<u8>, String) {
        let Specimen { server, s3, .. } = &self.specimen;
        let words = Vec::from_iter(step.split_whitespace());
        if let ["tannery", arguments @ ..] = &words[..] {
            let output = server.command(arguments).env("TANNERY_URL", &server.url).output().unwrap();
            return (
                output.status.code().unwrap() as u16,
                output.stdout,
                String::from_utf8_lossy(&output.stderr).into(),
            );
        }
        let is_s3 = !words[1].starts_with('/');
        let (line, rest) = words[usize::from(is_s3)..].split_at(2);
        let is_header = |word: &&&str| word.starts_with(char::is_alphabetic) && word.contains(':');
        let headers =
            Vec::from_iter(rest.iter().take_while(is_header).map(|header| header.split_once(':').unwrap()));
        let (line, body) =
            (line.join(" ").trim_end_matches(['?', '&']).to_owned(), rest[headers.len()..].join(" "));
        let answer = match is_s3 {
            true => s3.send(&line, &headers, body),
            false => send(
                headers
                    .iter()
                    .fold(server.request(&line), |request, &(name, value)| request.header(name, value))
                    .body(body),
            ),
        };
        if is_s3 {
            let label = format!("route=\"s3:{}\",status=\"{}\"", words[0], answer.status);
            assert!(server.call("GET /metrics").text().contains(&label), "{step} is another operation");
        }
        (answer.status, answer.bytes, format!("{:?}", answer.headers))
    }

    /// Whether a step that has succeeded has done its work.
    fn is_proven(&self, proof: &str, output: &[u8], remarks: &str) -> bool {
        let Specimen { server, s3, bytes, bucket, kind, .. } = &self.specimen;
        let text = format!("{}{remarks}", String::from_utf8_lossy(&output[..output.len().min(1 << 16)]));
        let is_in_trouble = matches!(kind, Kind::Degraded | Kind::Destroyed);
        match proof {
            "" | "restored" => true,
            "bytes" => output == bytes,
            "range" => output == &bytes[1..=9],
            "file" => fs::read(server.root.path().join("out")).unwrap() == *bytes,
            "pieces" => salvaged(output, bytes) == if *kind == Kind::Destroyed { 0 } else { bytes.len() },
            "symbol" => {
                let read: Value = serde_json::from_slice(output).unwrap();
                read["hex"] == hex::encode(&bytes[..number(&self.specimen.info()["symbol_size"])])
            }
            "size" => [r#""size":N,"#, "Size>N<", r#"length": "N""#]
                .iter()
                .any(|form| text.contains(&form.replace('N', &bytes.len().to_string()))),
            "listed" => text.contains(KEY),
            "trouble" => text.contains(&self.specimen.name()) == is_in_trouble,
            "copy" => s3.call(&format!("GET /{bucket}/copy")).bytes == *bytes,
            "whole" => self.specimen.info()["degraded"] == (*kind == Kind::Destroyed),
            "moved" if *kind == Kind::Destroyed => text.contains(KEY),
            "moved" => self.specimen.info()["protection"]
                .as_str()
                .unwrap()
                .starts_with(&format!("{}+2", self.serving() - 2)),
            "replaced" => s3.call(&format!("GET /{}", self.specimen.name())).bytes == b"new",
            "gone" => self.specimen.read().status == 404,
            "removed" => {
                text.contains(if *kind == Kind::Locked { "<Code>AccessDenied<" } else { "<Deleted>" })
            }
            words => text.contains(words.strip_prefix("says ").unwrap()),
        }
    }

    fn serving(&self) -> usize {
        let report = self.specimen.server.call("GET /v1/admin/devices").ok();
        report["devices"].as_array().unwrap().iter().filter(|device| device["duty"] == "serving").count()
    }

    /// Fails with what is not as the row says.
    fn follow(&mut self, row: &Row) -> Result<(), String> {
        let kind = self.specimen.kind;
        let expected = row.outcomes[kind as usize % row.outcomes.len()];
        if expected == "-" {
            return Ok(());
        }
        fs::write(self.specimen.server.root.path().join("in"), "new").unwrap();
        _ = fs::remove_file(self.specimen.server.root.path().join("out"));
        row.preparation.into_iter().for_each(|preparation| self.prepare(preparation));
        let (outcome, output, remarks) = self.take(&self.fill_in(row.step));
        if self.specimen.server.process.is_none() {
            self.specimen.restart();
        }
        let has_succeeded = outcome == 0 || (200..300).contains(&outcome);
        let is_proven = !has_succeeded || self.is_proven(row.proof, &output, &remarks);
        let has_ended = match row.proof {
            "gone" => has_succeeded,
            "removed" => kind != Kind::Locked,
            "replaced" => has_succeeded && self.specimen.version.is_none(),
            _ => false,
        };
        let read = self.specimen.read();
        let is_intact = if kind == Kind::Destroyed {
            read.status == 503
        } else {
            read.status == 200 && read.bytes == self.specimen.bytes
        };
        if !is_intact || row.proof == "replaced" || !self.specimen.is_of_its_kind() {
            self.specimen.renew();
        }
        let fault = match () {
            () if outcome.to_string() != expected => format!("gives {outcome}, not {expected}"),
            () if !is_proven => format!("fails its proof, {:?}", row.proof),
            () if is_intact == has_ended => format!("leaves an object that reads with {}", read.status),
            () => return Ok(()),
        };
        Err(format!("{} {fault}: {:.300} {remarks:.300}", row.step, String::from_utf8_lossy(&output)))
    }
}

/// How many bytes the pieces of a salvage hold, all of which must be right.
fn salvaged(mut pieces: &[u8], bytes: &[u8]) -> usize {
    let mut total = 0;
    while let Some(header) = pieces.split_off(..16) {
        let [start, length] = [0, 1].map(|field| u64::from_le_bytes(header.as_chunks().0[field]) as usize);
        assert!(pieces.split_off(..length) == Some(&bytes[start..start + length]));
        total += length;
    }
    total
}

fn walk(kind: Kind) {
    let mut walk = Walk { specimen: Specimen::new(kind), upload: String::new(), devices: 5 };
    let faults = Vec::from_iter(rows().filter_map(|row| walk.follow(&row).err()));
    assert!(faults.is_empty(), "{kind:?}:\n{}", faults.join("\n"));
}

macro_rules! walks {
    ($($name:ident: $kind:ident,)*) => {$(
        #[test]
        fn $name() {
            walk(Kind::$kind);
        }
    )*};
}

walks! {
    a_multipart_object: Multipart,
    a_packed_object: Packed,
    an_empty_object: Empty,
    an_old_version: Old,
    a_locked_version: Locked,
    a_sealed_object: Sealed,
    a_degraded_object: Degraded,
    a_destroyed_object: Destroyed,
}

/// The commands below this one, as their help lists them.
fn commands_below(server: &Server, command: &[&str]) -> Vec<String> {
    let help = server.run(&[command, &["--help"]].concat()).1;
    let listed = help.split_once("Commands:\n").map_or("", |(_, rest)| rest.split("\n\n").next().unwrap());
    let names = listed.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let mut all = Vec::new();
    for name in names.filter(|name| !["", "help"].contains(name)) {
        let command = [command, &[name]].concat();
        all.push(format!("tannery {}", command.join(" ")));
        // No experiment of the lab touches a store.
        all.extend(if name == "lab" { Vec::new() } else { commands_below(server, &command) });
    }
    all
}

#[test]
fn every_command_route_and_operation_has_a_row() {
    let server = Server::start(&[("DEVICES", "2")]);
    let description = server.call("GET /openapi.json").ok();
    let routes =
        Vec::from_iter(description["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
            methods.as_object().unwrap().keys().map(move |method| format!("{} {path}", method.to_uppercase()))
        }));
    let (_, served) =
        include_str!("../../../src/s3/operations/mod.rs").split_once("\noperations! {").unwrap();
    let operations = served.lines().take_while(|line| *line != "}");
    let operations = Vec::from_iter(
        operations.filter_map(|line| Some(line.split_once('(')?.1.split_once("Input)")?.0.into())),
    );
    let commands = commands_below(&server, &[]);
    assert!(routes.len() > 30 && operations.len() > 60 && commands.len() > 30);

    let mut beginnings = BTreeSet::new();
    for row in rows() {
        let without_value = |part: &str| match part.split_once(':') {
            Some((variable, _)) if part.starts_with('{') => format!("{variable}}}"),
            _ => part.into(),
        };
        let words = row.step.split(' ').map(|word| {
            Vec::from_iter(word.split('?').next().unwrap().split('/').map(without_value)).join("/")
        });
        let words = Vec::from_iter(words);
        beginnings.extend((1..=words.len()).map(|count| words[..count].join(" ")));
    }
    let lacking = Vec::from_iter(
        [routes, operations, commands].into_iter().flatten().filter(|name| !beginnings.contains(name)),
    );
    assert!(lacking.is_empty(), "these have no row in table.txt: {lacking:?}");
}
