//! `get --salvage`, which writes what can be verified and leaves zeros for the rest.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, ensure};
use reqwest::Method;

use super::client::Client;
use super::exit::{Exit, Failure};
use super::output::{Output, counted, grouped, say};
use crate::http::VersionOption;
use crate::id::MessageId;

pub fn salvage(
    client: &Client,
    id: &MessageId,
    version: VersionOption,
    path: &Path,
    output: Output,
) -> anyhow::Result<()> {
    let mut response = client
        .send(client.request(Method::GET, &["v1", "messages", id.as_str(), "salvage"]).query(&version))?;
    let size = response.headers().get("x-message-size").and_then(|size| size.to_str().ok()?.parse().ok());
    let size: u64 = size.context("the server did not say how long the message is")?;
    // A file with holes must not take the place of one that may be whole.
    let mut file =
        File::create_new(path).with_context(|| format!("cannot make the new file {}", path.display()))?;
    file.set_len(size)?;
    let (mut holes, mut reached) = (Vec::<Range<u64>>::new(), 0);
    while let Some(piece) = next_piece(&mut response)? {
        ensure!(reached <= piece.start && piece.end <= size, "the server sent a piece out of place");
        holes.push(reached..piece.start);
        file.seek(SeekFrom::Start(piece.start))?;
        reached = piece.start + io::copy(&mut response.by_ref().take(piece.end - piece.start), &mut file)?;
        ensure!(reached == piece.end, "the transfer broke off");
    }
    file.sync_all()?;
    holes.push(reached..size);
    holes.retain(|hole| !hole.is_empty());

    let json = serde_json::json!({ "id": id, "file": path.to_string_lossy(), "size": size, "holes": holes });
    output.show(&json.to_string(), || {
        holes.iter().try_for_each(|hole| say!("hole  bytes {} to {}", hole.start, hole.end - 1))
    })?;
    let lost = grouped(holes.iter().map(|hole| hole.end - hole.start).sum::<u64>());
    let summary = format!(
        "{lost} of its {} bytes are lost, in {} that the file has as zeros",
        grouped(size),
        counted(holes.len(), "hole")
    );
    ensure!(holes.is_empty(), Failure::new(Exit::Salvaged, summary));
    Ok(())
}

fn next_piece(response: &mut impl Read) -> anyhow::Result<Option<Range<u64>>> {
    let mut header = Vec::new();
    response.take(16).read_to_end(&mut header)?;
    match header.as_chunks() {
        ([], []) => Ok(None),
        (&[start, length], []) => {
            let start = u64::from_le_bytes(start);
            Ok(Some(start..start.saturating_add(u64::from_le_bytes(length))))
        }
        _ => anyhow::bail!("the transfer broke off"),
    }
}
