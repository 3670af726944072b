//! `demo`: the whole story, on a temporary server.

use std::io::{self, Read};
use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use reqwest::Method;
use serde::Serialize;
use tokio::sync::oneshot;

use super::client::{Client, local_url};
use super::download::Download;
use super::exit::{Exit, Failure};
use super::numbers::parse_rate;
use super::output::{Output, counted, grouped, printable, say, table};
use super::{interrupt, put};
use crate::blob::Key;
use crate::blob::faults::Pattern;
use crate::code::decode::DecoderName;
use crate::config::{Config, Token};
use crate::http::Server;
use crate::id::MessageId;
use crate::service::{AuditReport, Corruption, MessageInfo, SymbolRead};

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
    attack: Attack,
}

/// The same aimed errors, on a fresh copy of the message that is not sealed and on one that is.
#[derive(Debug, Serialize)]
struct Attack {
    errors: u64,
    /// By the code alone, and with the hashes.
    unsealed: Attempt,
    verified: Attempt,
    sealed: Attempt,
    audit: AuditReport,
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
    let key_file = data_dir.join("key");
    Key::generate(&key_file)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let server = runtime.block_on(Server::start(Config {
        listen,
        data_dir,
        key_file: Some(key_file),
        admin_token: Some(Token::new(&secret)),
        ..Config::default()
    }))?;
    let client = Client::new(local_url(server.address()?)?, None, Some(secret))?;
    let (stop, stopped) = oneshot::channel::<()>();
    let serving = runtime.spawn(server.run(async { _ = stopped.await }));
    let story = super::output::spinning("Writing, corrupting, reading, repairing and attacking", || {
        play(&client, &message, args.rate)
    });
    drop((client, stop));
    runtime.block_on(serving)?;
    let story = story?;
    output.show(&serde_json::to_string(&story)?, || {
        tell(&story, args.rate).and_then(|()| tell_attack(&story.attack))
    })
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

/// A stored copy of the message, and the symbol in the middle of it.
struct Specimen<'a> {
    client: &'a Client,
    id: MessageId,
    info: MessageInfo,
    index: u64,
    expected: &'a [u8],
}

impl<'a> Specimen<'a> {
    fn store(client: &'a Client, message: &'a [u8], seal: bool) -> anyhow::Result<Self> {
        let id = MessageId::random();
        let upload =
            client.request(Method::PUT, &["v1", "messages", id.as_str()]).query(&[("vertices", 1024)]);
        let info: MessageInfo = client.call(upload.query(&[("seal", seal)]).body(message.to_vec()))?.body;
        let index = info.symbols / 2;
        let expected = message
            .chunks(info.symbol_size)
            .nth(index as usize)
            .context("the message has too few symbols")?;
        Ok(Self { client, id, info, index, expected })
    }

    fn fetch(&self, decoder: DecoderName) -> anyhow::Result<SymbolRead> {
        let request = self
            .client
            .request(Method::GET, &["v1", "messages", self.id.as_str(), "symbols", &self.index.to_string()]);
        Ok(self.client.call(request.query(&[("decoder", decoder)]))?.body)
    }

    fn attempt(&self, decoder: DecoderName) -> anyhow::Result<Attempt> {
        let read = match self.fetch(decoder) {
            Ok(read) => read,
            Err(error) => {
                return Ok(Attempt {
                    decoder,
                    outcome: "refused",
                    queries: refusal_cost(error)?,
                    text: String::new(),
                });
            }
        };
        let bytes = hex::decode(read.hex)?;
        let outcome = if bytes == self.expected { "right" } else { "wrong" };
        Ok(Attempt {
            decoder,
            outcome,
            queries: read.queries,
            text: printable(&bytes[..bytes.len().min(SHOWN_BYTES)]),
        })
    }

    /// Aims the crafted errors at the symbol, and returns their number.
    fn attack(&self) -> anyhow::Result<u64> {
        let crafted =
            Corruption { pattern: Pattern::Crafted, target: Some(self.index), ..Corruption::default() };
        Ok(self.client.corrupt(&self.id, Default::default(), &crafted)?.body.corrupted)
    }
}

fn attack(client: &Client, message: &[u8]) -> anyhow::Result<Attack> {
    let (unsealed, sealed) =
        (Specimen::store(client, message, false)?, Specimen::store(client, message, true)?);
    sealed.attack()?;
    Ok(Attack {
        errors: unsealed.attack()?,
        unsealed: unsealed.attempt(DecoderName::Adaptive)?,
        verified: unsealed.attempt(DecoderName::Verified)?,
        sealed: sealed.attempt(DecoderName::Checksum)?,
        audit: client.audit(sealed.id.as_str(), Default::default())?,
    })
}

fn play(client: &Client, message: &[u8], rate: f64) -> anyhow::Result<Story> {
    let specimen = Specimen::store(client, message, false)?;
    let (id, attempt) = (specimen.id.clone(), |decoder| specimen.attempt(decoder));
    let target = specimen.fetch(DecoderName::None)?;
    let corrupted = client
        .corrupt(&id, Default::default(), &Corruption { rate: Some(rate), ..Corruption::default() })?
        .body
        .corrupted;
    let aimed = Corruption {
        positions: Some(vec![target.position]),
        codeword: Some(target.codeword as u64),
        ..Corruption::default()
    };
    client.corrupt(&id, Default::default(), &aimed)?;
    let reads = DecoderName::ALL.into_iter().rev().map(attempt).collect::<anyhow::Result<_>>()?;

    let repaired = match client.repair(&id, Default::default(), false) {
        Ok(reply) => Some(reply.body.repaired),
        Err(error) => refusal_cost(error).map(|_| None)?,
    };
    if repaired.is_some() {
        let mut downloaded = Vec::new();
        Download::start(client, &id, Default::default())?.copy_verified(&mut downloaded, false)?;
        ensure!(downloaded == message, "the repaired message differs from the original");
    }
    let read_after_repair = repaired.map(|_| attempt(DecoderName::Verified)).transpose()?;
    let (info, index, attack) = (specimen.info, specimen.index, attack(client, message)?);
    Ok(Story { info, corrupted, index, reads, repaired, read_after_repair, attack })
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
    say!("   needs far larger graphs. adaptive walks the same tree and weighs the evidence.")?;
    say!("   verified, the default, decodes one vertex until a hash in the catalog agrees.\n")?;
    let Some((repaired, read)) = story.repaired.zip(story.read_after_repair.as_ref()) else {
        return say!("4. The repair refused: this much damage is beyond the code. Try a lower --rate.");
    };
    say!("4. Repaired {}, and the whole message read back exactly.", counted(repaired, "symbol"))?;
    say!(
        "5. Read the symbol again with verified: {}, from {} positions.",
        read.outcome,
        grouped(read.queries)
    )
}

fn tell_attack(Attack { errors, unsealed, verified, sealed, audit }: &Attack) -> io::Result<()> {
    let result = |read: &Attempt| format!("{}, from {}", read.outcome, counted(read.queries, "position"));
    say!("\nRandom damage is not an attacker, so the message was stored twice more.")?;
    say!(
        "6. Aimed {} at one symbol of an unsealed copy, and read it with adaptive: {}.",
        counted(*errors, "error"),
        result(unsealed)
    )?;
    say!("7. Read it with verified: {}.", result(verified))?;
    say!("8. Did the same to a sealed copy, where only the key tells what lies where: {}.", result(sealed))?;
    say!(
        "9. Audited the sealed copy from {}: {}, with less than {:.1}% of any codeword bad.",
        counted(audit.queries, "record"),
        format!("{:?}", audit.verdict).to_lowercase(),
        100.0 * audit.damage_bound
    )
}
