//! `demo`: the whole story, on a temporary server.

use std::io::{self, Read};
use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::ensure;
use bytesize::ByteSize;
use reqwest::Method;
use serde::Serialize;
use tokio::sync::oneshot;

use super::client::{Client, local_url};
use super::exit::{Exit, Failure};
use super::numbers::parse_rate;
use super::output::{Output, counted, grouped, printable, say, table};
use super::{get, interrupt, put};
use crate::code::decode::DecoderName;
use crate::config::{Config, Token};
use crate::http::Server;
use crate::id::MessageId;
use crate::service::{Corruption, MessageInfo, SymbolRead};

const MAX_FILE: u64 = 256 << 20;

/// Lines of 64 bytes: one symbol each, and just enough to fill a codeword of 261,120 positions.
const SAMPLE_LINES: usize = 97_280;

const SHOWN_BYTES: usize = 32;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tannery demo
  tannery demo photo.jpg --rate 15%")]
pub struct DemoArgs {
    /// The file to store, of up to 256 MiB [default: 6 MB of sample text]
    file: Option<PathBuf>,
    /// How much to corrupt, as 5% or 0.05
    #[arg(long, default_value = "5%", value_parser = parse_rate)]
    rate: f64,
}

#[derive(Debug, Serialize)]
struct Story {
    info: MessageInfo,
    corrupted: u64,
    index: u64,
    reads: Vec<Attempt>,
    /// Null if the damage is beyond repair.
    repaired: Option<u64>,
    read_after_repair: Option<Attempt>,
}

#[derive(Debug, Serialize)]
struct Attempt {
    decoder: DecoderName,
    /// `right`, `wrong` or `refused`, judged against the file.
    outcome: &'static str,
    queries: usize,
    text: String,
}

pub fn run(args: DemoArgs, output: Output) -> anyhow::Result<()> {
    let message = load(args.file)?;
    let (directory, secret) =
        (interrupt::temporary(tempfile::tempdir)?, MessageId::random().as_str().to_owned());
    let (listen, data_dir) = ((Ipv4Addr::LOCALHOST, 0).into(), directory.path().to_owned());
    let runtime = tokio::runtime::Runtime::new()?;
    let server = runtime.block_on(Server::start(Config {
        listen,
        data_dir,
        admin_token: Some(Token::new(&secret)),
        ..Config::default()
    }))?;
    let client = Client::new(local_url(server.address()?)?, None, Some(secret))?;
    let (stop, stopped) = oneshot::channel::<()>();
    let serving = runtime.spawn(server.run(async { _ = stopped.await }));
    let story = super::output::spinning("Writing, corrupting, reading and repairing", || {
        play(&client, &message, args.rate)
    });
    drop((client, stop));
    runtime.block_on(serving)?;
    let story = story?;
    output.show(&serde_json::to_string(&story)?, || tell(&story, args.rate))
}

fn load(file: Option<PathBuf>) -> anyhow::Result<Vec<u8>> {
    let Some(path) = file else {
        let line = |number: usize| {
            format!("{:<63}\n", format!("Line {number} of the sample text, stored on unreliable devices."))
        };
        return Ok((0..SAMPLE_LINES).flat_map(|number| line(number).into_bytes()).collect());
    };
    let mut message = Vec::new();
    put::open_input(Some(&path))?.0.take(MAX_FILE + 1).read_to_end(&mut message)?;
    let fits = (1..=MAX_FILE).contains(&(message.len() as u64));
    ensure!(
        fits,
        Failure::new(Exit::Usage, format!("the demo needs a file of 1 byte to {}", ByteSize(MAX_FILE)))
    );
    Ok(message)
}

fn play(client: &Client, message: &[u8], rate: f64) -> anyhow::Result<Story> {
    let id = MessageId::random();
    let upload = client.request(Method::PUT, &["v1", "messages", id.as_str()]).query(&[("vertices", 1024)]);
    let info: MessageInfo = client.call(upload.body(message.to_vec()))?.body;
    let index = info.symbols / 2;
    let expected = message.chunks(info.symbol_size).nth(index as usize).unwrap_or_default();
    let fetch = |decoder: DecoderName| {
        let request =
            client.request(Method::GET, &["v1", "messages", id.as_str(), "symbols", &index.to_string()]);
        client.call::<SymbolRead>(request.query(&[("decoder", decoder)])).map(|reply| reply.body)
    };
    let attempt = |decoder: DecoderName| match fetch(decoder) {
        Ok(read) => {
            let bytes = hex::decode(read.hex)?;
            let (outcome, text) = (
                if bytes == expected { "right" } else { "wrong" },
                printable(&bytes[..bytes.len().min(SHOWN_BYTES)]),
            );
            anyhow::Ok(Attempt { decoder, outcome, queries: read.queries, text })
        }
        Err(error) => {
            Ok(Attempt { decoder, outcome: "refused", queries: refusal_cost(error)?, text: String::new() })
        }
    };

    let target = fetch(DecoderName::None)?;
    let corrupted =
        client.corrupt(&id, &Corruption { rate: Some(rate), ..Corruption::default() })?.body.corrupted;
    let aimed = Corruption {
        positions: Some(vec![target.position]),
        codeword: Some(target.codeword as u64),
        ..Corruption::default()
    };
    client.corrupt(&id, &aimed)?;
    let reads = DecoderName::ALL.into_iter().rev().map(attempt).collect::<anyhow::Result<_>>()?;

    let repaired = match client.repair(&id, false) {
        Ok(reply) => Some(reply.body.repaired),
        Err(error) => refusal_cost(error).map(|_| None)?,
    };
    if repaired.is_some() {
        let mut downloaded = Vec::new();
        get::copy_verified(
            client.send(client.request(Method::GET, &["v1", "messages", id.as_str()]))?,
            &mut downloaded,
            false,
        )?;
        ensure!(downloaded == message, "the repaired message differs from the original");
    }
    let read_after_repair = repaired.map(|_| attempt(DecoderName::Adaptive)).transpose()?;
    Ok(Story { info, corrupted, index, reads, repaired, read_after_repair })
}

/// The queries of a refusal. Any other error is passed on.
fn refusal_cost(error: anyhow::Error) -> anyhow::Result<usize> {
    error.downcast_ref::<Failure>().and_then(|failure| failure.queries).ok_or(error)
}

fn tell(story: &Story, rate: f64) -> io::Result<()> {
    let Story { info, corrupted, index, .. } = story;
    let (codewords, length) = (counted(info.codewords, "codeword"), grouped(info.code.length));
    say!("1. Stored {} as {codewords} of {length} positions, on 16 devices.", ByteSize(info.size))?;
    say!(
        "2. Corrupted {:.1}% of the positions ({}), and symbol {} too.",
        100.0 * rate,
        grouped(*corrupted),
        grouped(*index)
    )?;
    say!("   Their checksums still hold, so storage gives no warning.")?;
    say!("3. Read that symbol with each decoder:\n")?;
    let row = |read: &Attempt| {
        let share = format!("{:.2}%", 100.0 * read.queries as f64 / info.code.length as f64);
        [
            format!("   {}", read.decoder.as_str()),
            read.outcome.into(),
            grouped(read.queries).to_string(),
            share,
            read.text.clone(),
        ]
    };
    table(
        ["   DECODER", "RESULT", ">QUERIES", ">SHARE", "VALUE"],
        &story.reads.iter().map(row).collect::<Vec<_>>(),
    )?;
    say!("\n   none and checksum believe what is stored. paper is the published algorithm, which")?;
    say!("   needs far larger graphs. adaptive walks the same tree and weighs the evidence.\n")?;
    let Some((repaired, read)) = story.repaired.zip(story.read_after_repair.as_ref()) else {
        return say!("4. The repair refused: this much damage is beyond the code. Try a lower --rate.");
    };
    say!("4. Repaired {}, and the whole message read back exactly.", counted(repaired, "symbol"))?;
    say!(
        "5. Read the symbol again with adaptive: {}, from {} positions.",
        read.outcome,
        grouped(read.queries)
    )
}
