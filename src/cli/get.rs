//! `get`. It hashes the bytes on their way, and compares with the server's hash.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use reqwest::Method;
use reqwest::blocking::Response;
use reqwest::header::ETAG;
use rustix::fs::FileType;

use super::client::Client;
use super::exit::{Exit, Failure};
use super::interrupt;
use super::output::{Output, transfer_bar};
use crate::http::VersionOption;
use crate::id::MessageId;

const COPY_BUFFER: usize = 256 << 10;

#[derive(Debug, clap::Args)]
#[command(after_help = "The file appears only once all of it has arrived and matched its hash.

Examples:
  tannery get report -o report.pdf
  tannery get photos/cat.jpg Pictures/    # writes Pictures/cat.jpg
  tannery get docs.tar | tar x")]
pub struct GetArgs {
    /// The message
    id: MessageId,
    #[command(flatten)]
    version: VersionOption,
    /// A file, or a folder in which the last part of the id names the file [default: standard output]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(short, long, value_name = "FILE", conflicts_with = "file")]
    output: Option<PathBuf>,
    /// Write all that can be verified of a destroyed message to a new file, and list the holes
    #[arg(long)]
    salvage: bool,
}

pub fn get(client: &Client, args: GetArgs, output: Output) -> anyhow::Result<()> {
    let path = args.file.or(args.output).filter(|path| path != Path::new("-"));
    if args.salvage {
        let path = path.ok_or_else(|| Failure::new(Exit::Usage, "with --salvage, give a file"))?;
        return super::salvage::salvage(client, &args.id, args.version, &path, output);
    }
    if path.is_none() && output.json {
        return Err(Failure::new(Exit::Usage, "with --json, give a file for the message's bytes").into());
    }
    let fetch = || {
        client.send(client.request(Method::GET, &["v1", "messages", args.id.as_str()]).query(&args.version))
    };
    let Some(mut path) = path else {
        // Output for a terminal, directly or through a pipe, would be erased along with the bar.
        let is_file =
            rustix::fs::fstat(io::stdout()).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file());
        return copy_verified(fetch()?, &mut io::stdout().lock(), is_file).map(drop);
    };
    let is_folder = path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
    if is_folder {
        path.push(file_name(&args.id)?);
    }
    let response = fetch()?;
    let saved = if is_folder { save_in_folder(response, &path) } else { save(response, &path) };
    let (size, blake3) = saved.with_context(|| format!("did not write {}", path.display()))?;
    let json =
        serde_json::json!({ "id": args.id, "file": path.to_string_lossy(), "size": size, "blake3": blake3 });
    output.show(&json.to_string(), || Ok(()))
}

/// The part of an id after its last slash, so that no id leads out of the folder.
fn file_name(id: &MessageId) -> Result<&str, Failure> {
    let name = id.as_str().rsplit('/').next().filter(|name| !["", ".", ".."].contains(name));
    name.ok_or_else(|| {
        Failure::new(Exit::Usage, format!("{id} does not end in a file name; give one, not a folder"))
    })
}

/// Replaces a link of that name rather than follow it, since the user named only the folder.
fn save_in_folder(response: Response, path: &Path) -> anyhow::Result<(u64, String)> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let existing = fs::symlink_metadata(path).ok().filter(fs::Metadata::is_file);
    replace(response, &std::path::absolute(path)?, existing)
}

fn save(response: Response, path: &Path) -> anyhow::Result<(u64, String)> {
    let existing = fs::metadata(path).ok();
    // A device or a pipe is written in place, as renaming over it would destroy it.
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return copy_verified(response, &mut File::options().write(true).open(path)?, false);
    }
    replace(response, &fs::canonicalize(path).or_else(|_| std::path::absolute(path))?, existing)
}

fn replace(
    response: Response,
    target: &Path,
    existing: Option<fs::Metadata>,
) -> anyhow::Result<(u64, String)> {
    let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
    let directory = target.parent().unwrap_or(target);
    let mut file = interrupt::temporary(|| {
        tempfile::Builder::new().prefix(".tannery-").permissions(permissions).tempfile_in(directory)
    })?;
    let copied = copy_verified(response, &mut file, true)?;
    file.as_file().sync_all()?;
    file.persist(target).map_err(|failure| failure.error)?;
    Ok(copied)
}

/// Returns the size and the hash.
pub fn copy_verified(
    mut response: Response,
    target: &mut impl Write,
    shows_bar: bool,
) -> anyhow::Result<(u64, String)> {
    let etag =
        response.headers().get(ETAG).and_then(|etag| etag.to_str().ok()).unwrap_or_default().to_owned();
    let bar = if shows_bar { transfer_bar(response.content_length()) } else { ProgressBar::hidden() };
    let (mut hasher, mut buffer) = (blake3::Hasher::new(), vec![0; COPY_BUFFER]);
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
