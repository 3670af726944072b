//! Tannery beside its peers, on the same work in the same run. `docs/performance.md` has the method.
//!
//! `cargo bench` runs every part, and `cargo bench -- codec http` only those named. Most parts
//! need `wrk`, and `http` needs `nginx`. All traffic stays on loopback.
//! In `codec`, `installed`, `minio`, `packs`, `tolerance` and `verified`, further words select the rows that contain one: `-- codec avx2`.

mod array;
mod bulk;
mod codec;
mod growth;
mod http;
mod installed;
mod load;
mod log;
mod minio;
mod mixed;
mod packs;
mod policies;
#[path = "../../tests/service/proxy.rs"]
mod proxy;
mod report;
mod s3;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/service/s3/client.rs"]
mod s3_client;
mod scale;
mod sealed;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/service/server.rs"]
mod server;
#[path = "../../tests/service/session.rs"]
mod session;
mod small;
mod tolerance;
mod verified;

const PARTS: &[(&str, fn())] = &[
    ("codec", codec::run),
    ("array", array::run),
    ("installed", installed::run),
    ("minio", minio::run),
    ("packs", packs::run),
    ("log", log::run),
    ("bulk", bulk::run),
    ("http", http::run),
    ("small", small::run),
    ("sealed", sealed::run),
    ("s3", s3::run),
    ("policies", policies::run),
    ("scale", scale::run),
    ("mixed", mixed::run),
    ("growth", growth::run),
    ("tolerance", tolerance::run),
    ("verified", verified::run),
];

fn main() -> std::process::ExitCode {
    let arguments = std::env::args().skip(1).filter(|argument| !argument.starts_with('-'));
    let (chosen, rows): (Vec<String>, Vec<String>) =
        arguments.partition(|name| PARTS.iter().any(|(part, _)| part == name));
    if let (None, Some(unknown)) = (chosen.first(), rows.first()) {
        eprintln!(
            "there is no part {unknown:?}; the parts are {:?}",
            Vec::from_iter(PARTS.iter().map(|(part, _)| part))
        );
        return std::process::ExitCode::FAILURE;
    }
    report::select(rows);
    for (name, run) in
        PARTS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|chosen| chosen == name))
    {
        println!("\n## {name}\n");
        run();
    }
    std::process::ExitCode::SUCCESS
}
