//! `put` and `get`. Both hash the bytes on their way, and compare with the server's hash.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use parking_lot::Mutex;
use reqwest::Method;
use reqwest::blocking::{Body, Response};
use reqwest::header::{ETAG, IF_NONE_MATCH};

use super::client::{Client, Reply};
use super::exit::{Exit, Failure};
use super::output::{Output, say, transfer_bar};
use crate::http::WriteOptions;
use crate::id::MessageId;
use crate::service::MessageInfo;

const COPY_BUFFER: usize = 256 << 10;

#[derive(Debug, clap::Args)]
#[command(after_help = "Prints the message's id.

Examples:
  tannery put report.pdf --id report
  tar c docs | tannery put --id docs.tar
  tannery put photo.jpg --vertices 1024 --symbol-size 64")]
pub struct PutArgs {
    /// The file, or - for standard input, which is the default for a pipe
    file: Option<PathBuf>,
    /// The id, which replaces any message that has it [default: a new one]
    #[arg(long)]
    id: Option<MessageId>,
    /// Fail if a message has this id already
    #[arg(long, requires = "id")]
    no_replace: bool,
    #[command(flatten)]
    code: WriteOptions,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "The file appears only once all of it has arrived and matched its hash.

Examples:
  tannery get report -o report.pdf
  tannery get docs.tar | tar x")]
pub struct GetArgs {
    /// The message
    id: MessageId,
    /// Where to write it [default: standard output]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(short, long, value_name = "FILE", conflicts_with = "file")]
    output: Option<PathBuf>,
}

/// A reader whose hash can be had after it was given away.
struct Hashing<R> {
    reader: R,
    hasher: Arc<Mutex<blake3::Hasher>>,
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.hasher.lock().update(&buffer[..count]);
        Ok(count)
    }
}

pub fn put(client: &Client, args: PutArgs, output: Output) -> anyhow::Result<()> {
    let (reader, size) = open_input(args.file.as_deref())?;
    let (hasher, bar) = (Arc::<Mutex<blake3::Hasher>>::default(), transfer_bar(size));
    let reader = io::BufReader::with_capacity(
        COPY_BUFFER,
        Hashing { reader: bar.wrap_read(reader), hasher: hasher.clone() },
    );
    let mut request = match &args.id {
        Some(id) => client.request(Method::PUT, &["v1", "messages", id.as_str()]),
        None => client.request(Method::POST, &["v1", "messages"]),
    };
    if args.no_replace {
        request = request.header(IF_NONE_MATCH, "*");
    }
    let body = match size {
        Some(size) => Body::sized(reader, size),
        None => Body::new(reader),
    };
    let reply = client.call(request.query(&args.code).body(body));
    bar.finish_and_clear();
    let Reply::<MessageInfo> { body: info, json } = reply?;
    ensure!(
        hasher.lock().finalize().to_hex().as_str() == info.blake3,
        "the bytes changed on their way to the server; put {:?} again",
        info.id
    );
    if info.degraded {
        writeln!(
            io::stderr(),
            "warning: stored degraded, without devices {:?}; it tolerates {} more losses",
            info.missing_devices,
            info.device_losses_tolerated
        )?;
    }
    output.show(&json, || {
        if io::stderr().is_terminal() {
            writeln!(io::stderr(), "Stored {} as {}.", ByteSize(info.size), ByteSize(info.stored_bytes))?;
        }
        say!("{}", info.id)
    })
}

/// The bytes to read, and how many there are if that is known.
pub fn open_input(path: Option<&Path>) -> anyhow::Result<(Box<dyn Read + Send>, Option<u64>)> {
    match path {
        None if io::stdin().is_terminal() => {
            Err(Failure::new(Exit::Usage, "give a file, or pipe the bytes in").into())
        }
        Some(path) if path != Path::new("-") => {
            let unreadable = || Failure::new(Exit::Usage, format!("cannot read {}", path.display()));
            let file = File::open(path).map_err(|error| unreadable().because(error))?;
            let metadata = file.metadata()?;
            if metadata.is_dir() {
                return Err(unreadable().because(io::Error::other("it is a directory; pipe it through tar")));
            }
            // Files under /proc claim to be empty.
            Ok((Box::new(file), Some(metadata.len()).filter(|&size| metadata.is_file() && size > 0)))
        }
        _ => Ok((Box::new(io::stdin()), None)),
    }
}

pub fn get(client: &Client, args: GetArgs, output: Output) -> anyhow::Result<()> {
    let path = args.file.or(args.output).filter(|path| path != Path::new("-"));
    if path.is_none() && output.json {
        return Err(Failure::new(Exit::Usage, "with --json, give a file for the message's bytes").into());
    }
    let response = client.send(client.request(Method::GET, &["v1", "messages", args.id.as_str()]))?;
    let Some(path) = path else {
        return copy_verified(response, &mut io::stdout().lock()).map(drop);
    };
    let (size, blake3) =
        save(response, &path).with_context(|| format!("did not write {}", path.display()))?;
    let json =
        serde_json::json!({ "id": args.id, "file": path.to_string_lossy(), "size": size, "blake3": blake3 });
    output.show(&json.to_string(), || Ok(()))
}

fn save(response: Response, path: &Path) -> anyhow::Result<(u64, String)> {
    let existing = fs::metadata(path).ok();
    // A device or a pipe is written in place, as renaming over it would destroy it.
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return copy_verified(response, &mut File::options().write(true).open(path)?);
    }
    let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
    let directory = target.parent().unwrap_or(&target);
    let mut file =
        tempfile::Builder::new().prefix(".tannery-").permissions(permissions).tempfile_in(directory)?;
    let copied = copy_verified(response, &mut file)?;
    file.as_file().sync_all()?;
    file.persist(&target)?;
    Ok(copied)
}

/// Returns the size and the hash.
pub fn copy_verified(mut response: Response, target: &mut impl Write) -> anyhow::Result<(u64, String)> {
    let etag =
        response.headers().get(ETAG).and_then(|etag| etag.to_str().ok()).unwrap_or_default().to_owned();
    let (bar, mut hasher, mut buffer) =
        (transfer_bar(response.content_length()), blake3::Hasher::new(), vec![0; COPY_BUFFER]);
    loop {
        let count = response.read(&mut buffer).map_err(|error| {
            let message = format!("the transfer broke off after {} bytes; the rest may be unrecoverable, so see the server's log", hasher.count());
            Failure::new(Exit::Damaged, message).because(error)
        })?;
        if count == 0 {
            break;
        }
        hasher.update(&buffer[..count]);
        target.write_all(&buffer[..count])?;
        bar.inc(count as u64);
    }
    target.flush()?;
    let hash = hasher.finalize().to_string();
    ensure!(
        etag.contains(&hash),
        Failure::new(Exit::Damaged, "the bytes changed on their way from the server; try again")
    );
    Ok((hasher.count(), hash))
}
