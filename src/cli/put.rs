//! `put`. It hashes the bytes on their way, and compares with the server's hash.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use bytes::Bytes;
use bytesize::ByteSize;
use indicatif::ProgressBar;
use reqwest::Method;
use reqwest::header::{CONTENT_LENGTH, IF_NONE_MATCH};
use tokio::sync::mpsc;

use super::client::{Client, Reply};
use super::exit::{Exit, Failure, Tally};
use super::output::{Output, counted, note, say, transfer_bar, warn};
use crate::http::WriteOptions;
use crate::id::MessageId;
use crate::service::MessageInfo;

const PIECE_BYTES: usize = 256 << 10;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Prints each message's id. One file gets a new id, unless you give one. Several files are stored
under their names, and a folder's files under the folder's name and their paths within it.

Examples:
  tannery put report.pdf --id report
  tannery put *.jpg --prefix photos/
  tannery put docs
  tar c docs | tannery put --id docs.tar"
)]
pub struct PutArgs {
    /// Files and folders, or - for standard input, which is the default for a pipe
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The id, which replaces any message that has it [default: a new one]
    #[arg(long)]
    id: Option<MessageId>,
    /// Store the files under their names, with this before each
    #[arg(long, conflicts_with = "id")]
    prefix: Option<String>,
    /// Fail if a message has the id already
    #[arg(long)]
    no_replace: bool,
    #[command(flatten)]
    code: WriteOptions,
}

fn usage(message: impl Into<String>) -> Failure {
    Failure::new(Exit::Usage, message)
}

fn unreadable(path: &Path, cause: io::Error) -> anyhow::Error {
    usage(format!("cannot read {}", path.display())).because(cause)
}

pub fn put(client: &Client, args: PutArgs, output: Output) -> anyhow::Result<()> {
    if args.prefix.is_some() || args.files.len() > 1 || args.files.iter().any(|path| path.is_dir()) {
        return put_by_name(client, &args, output);
    }
    ensure!(
        args.id.is_some() || !args.no_replace,
        usage("--no-replace needs --id, since a new id replaces nothing")
    );
    let (reader, size) = open_input(args.files.first().map(PathBuf::as_path))?;
    let bar = transfer_bar(size);
    let reply = upload(client, &args, args.id.as_ref(), reader, size, &bar);
    bar.finish_and_clear();
    let Reply { body: info, json } = reply?;
    output.show(&json, || {
        note(&format!("Stored {} as {}.", ByteSize(info.size), ByteSize(info.stored_bytes)));
        say!("{}", info.id)
    })
}

fn put_by_name(client: &Client, args: &PutArgs, output: Output) -> anyhow::Result<()> {
    ensure!(
        args.id.is_none(),
        usage("--id names one message; give several files or a folder a --prefix instead")
    );
    let files = named_files(&args.files, args.prefix.as_deref().unwrap_or_default())?;
    let total = files.values().filter_map(|path| Some(path.metadata().ok()?.len())).sum();
    let (bar, mut tally, mut stored) = (transfer_bar(Some(total)), Tally::default(), Vec::new());
    for (id, path) in &files {
        let reply = open_input(Some(path))
            .and_then(|(reader, size)| upload(client, args, Some(id), reader, size, &bar));
        match bar.suspend(|| tally.record(id, reply))? {
            Some(reply) if output.json => stored.push(reply.json),
            Some(reply) => bar.suspend(|| say!("{}", reply.body.id))?,
            None => {}
        }
    }
    bar.finish_and_clear();
    output.show(&format!(r#"{{"messages":[{}]}}"#, stored.join(",")), || Ok(()))?;
    tally.finish(&format!("of {} could not be stored", counted(files.len(), "file")))
}

/// Every file to store, by its id. Any name that will not do is found here, before anything is sent.
fn named_files(paths: &[PathBuf], prefix: &str) -> anyhow::Result<BTreeMap<MessageId, PathBuf>> {
    let is_input = |path: &PathBuf| path == Path::new("-");
    ensure!(
        !paths.is_empty() && !paths.iter().any(is_input),
        usage("standard input has no name; store it alone, with --id")
    );
    let own_name = |path: &PathBuf| (path.clone(), PathBuf::from(path.file_name().unwrap_or_default()));
    let mut pending: Vec<_> = paths.iter().map(own_name).collect();
    let mut files = BTreeMap::new();
    while let Some((path, name)) = pending.pop() {
        if fs::metadata(&path).map_err(|error| unreadable(&path, error))?.is_dir() {
            for entry in fs::read_dir(&path).map_err(|error| unreadable(&path, error))? {
                let entry = entry.map_err(|error| unreadable(&path, error))?;
                // A link may lead out of the folder or round in a circle, and a pipe may never end.
                match entry.file_type().is_ok_and(|kind| kind.is_file() || kind.is_dir()) {
                    true => pending.push((entry.path(), name.join(entry.file_name()))),
                    false => warn(&format!("skipped {:?}, which is a link or a special file", entry.path())),
                }
            }
            continue;
        }
        let id = name
            .to_str()
            .ok_or("it is not UTF-8".to_owned())
            .and_then(|name| format!("{prefix}{name}").parse());
        let id: MessageId =
            id.map_err(|cause| usage(format!("the name of {path:?} cannot be an id: {cause}")))?;
        if let Some(twin) = files.insert(id.clone(), path.clone()).filter(|twin| *twin != path) {
            return Err(usage(format!(
                "{path:?} and {twin:?} would both be stored as {id}; give their folders instead"
            ))
            .into());
        }
    }
    ensure!(!files.is_empty(), usage("there are no files in that folder"));
    Ok(files)
}

fn upload(
    client: &Client,
    args: &PutArgs,
    id: Option<&MessageId>,
    reader: Box<dyn Read + Send>,
    size: Option<u64>,
    bar: &ProgressBar,
) -> anyhow::Result<Reply<MessageInfo>> {
    let mut request = match id {
        Some(id) => client.request(Method::PUT, &["v1", "messages", id.as_str()]),
        None => client.request(Method::POST, &["v1", "messages"]),
    };
    if args.no_replace {
        request = request.header(IF_NONE_MATCH, "*");
    }
    if let Some(size) = size {
        request = request.header(CONTENT_LENGTH, size);
    }
    let (sender, pieces) = mpsc::channel(2);
    let reader = bar.wrap_read(reader);
    // After a refusal this thread is not waited for, since its input may never end.
    let reading = std::thread::Builder::new().spawn(move || feed(reader, size, &sender))?;
    let reply = client.upload::<MessageInfo>(request.query(&args.code), pieces).map_err(|error| {
        let is_taken = error.downcast_ref::<Failure>().is_some_and(|failure| failure.status == Some(412));
        match id.filter(|_| is_taken) {
            Some(id) => {
                anyhow::anyhow!("there is a message {id} already; leave out --no-replace to replace it")
            }
            None => error,
        }
    })?;
    let info = &reply.body;
    ensure!(
        reading.join().is_ok_and(|hash| hash.to_hex().as_str() == info.blake3),
        "the bytes changed on their way to the server; put {:?} again",
        info.id
    );
    if info.degraded {
        let (missing, tolerated) = (&info.missing_devices, info.device_losses_tolerated);
        let id = &info.id;
        bar.suspend(|| {
            warn(&format!(
                "{id:?} is stored degraded, without devices {missing:?}; it tolerates {tolerated} more losses"
            ))
        });
    }
    if let Some(warning) = &info.warning {
        bar.suspend(|| warn(warning));
    }
    Ok(reply)
}

/// Sends the input on in pieces, and returns their hash. An error ends the upload unfinished.
fn feed(reader: impl Read, size: Option<u64>, pieces: &mpsc::Sender<io::Result<Bytes>>) -> blake3::Hash {
    let mut reader = reader.take(size.unwrap_or(u64::MAX));
    let (mut hasher, mut buffer) = (blake3::Hasher::new(), vec![0; PIECE_BYTES]);
    loop {
        let piece = match reader.read(&mut buffer) {
            Ok(0) if size.is_some() && reader.limit() > 0 => {
                Err(io::Error::other("the file shrank while it was read"))
            }
            Ok(0) => break,
            Ok(count) => {
                hasher.update(&buffer[..count]);
                Ok(Bytes::copy_from_slice(&buffer[..count]))
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => Err(io::Error::other(format!("cannot read the input: {error}"))),
        };
        let is_last = piece.is_err();
        if pieces.blocking_send(piece).is_err() || is_last {
            break;
        }
    }
    hasher.finalize()
}

/// The bytes to read, and how many there are if that is known.
pub fn open_input(path: Option<&Path>) -> anyhow::Result<(Box<dyn Read + Send>, Option<u64>)> {
    match path {
        None if io::stdin().is_terminal() => Err(usage("give a file, or pipe the bytes in").into()),
        Some(path) if path != Path::new("-") => {
            let file = File::open(path).map_err(|error| unreadable(path, error))?;
            let metadata = file.metadata()?;
            if metadata.is_dir() {
                return Err(unreadable(path, io::ErrorKind::IsADirectory.into()));
            }
            // Files under /proc claim to be empty.
            Ok((Box::new(file), Some(metadata.len()).filter(|&size| metadata.is_file() && size > 0)))
        }
        _ => Ok((Box::new(io::stdin()), None)),
    }
}
