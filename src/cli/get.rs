//! `get`: where a download is written.

use std::fs::{self, File, Permissions};
use std::io::{self};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::fs::FileType;

use super::client::Client;
use super::download::Download;
use super::exit::{Exit, Failure};
use super::interrupt;
use super::output::Output;
use crate::http::VersionOption;
use crate::id::MessageId;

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
    let fetch = || Download::start(client, &args.id, args.version);
    let Some(mut path) = path else {
        // Output for a terminal, directly or through a pipe, would be erased along with the bar.
        let is_file =
            rustix::fs::fstat(io::stdout()).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file());
        return fetch()?.copy_verified(&mut io::stdout().lock(), is_file).map(drop);
    };
    let is_folder = path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
    if is_folder {
        path.push(file_name(&args.id)?);
    }
    let download = fetch()?;
    let saved = if is_folder { save_in_folder(download, &path) } else { save(download, &path) };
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
fn save_in_folder(download: Download, path: &Path) -> anyhow::Result<(u64, String)> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let existing = fs::symlink_metadata(path).ok().filter(fs::Metadata::is_file);
    replace(download, &std::path::absolute(path)?, existing)
}

fn save(download: Download, path: &Path) -> anyhow::Result<(u64, String)> {
    let existing = fs::metadata(path).ok();
    // A device or a pipe is written in place, as renaming over it would destroy it.
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return download.copy_verified(&mut File::options().write(true).open(path)?, false);
    }
    replace(download, &fs::canonicalize(path).or_else(|_| std::path::absolute(path))?, existing)
}

fn replace(
    download: Download,
    target: &Path,
    existing: Option<fs::Metadata>,
) -> anyhow::Result<(u64, String)> {
    let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
    let directory = target.parent().unwrap_or(target);
    let mut file = interrupt::temporary(|| {
        tempfile::Builder::new().prefix(".tannery-").permissions(permissions).tempfile_in(directory)
    })?;
    let copied = download.copy_verified(&mut file, true)?;
    file.as_file().sync_all()?;
    file.persist(target).map_err(|failure| failure.error)?;
    Ok(copied)
}
