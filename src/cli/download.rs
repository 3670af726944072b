//! Fetching a message. Its bytes are hashed on their way, and compared with the server's hash.

use std::io::{Read, Write};

use anyhow::ensure;
use indicatif::ProgressBar;
use reqwest::Method;
use reqwest::blocking::Response;
use reqwest::header::ETAG;

use super::client::Client;
use super::exit::{Exit, Failure};
use super::output::transfer_bar;
use crate::http::VersionOption;
use crate::id::MessageId;
use crate::service::MessageInfo;

const COPY_BUFFER: usize = 256 << 10;

/// How often a message of several parts may be replaced between its description and its bytes.
const ATTEMPTS: usize = 5;

pub struct Download {
    response: Response,
    hash: String,
    /// Empty unless the hash is one of several parts' hashes.
    part_sizes: Vec<u64>,
}

impl Download {
    pub fn start(client: &Client, id: &MessageId, version: VersionOption) -> anyhow::Result<Self> {
        let request = |rest: &[&str]| {
            client.request(Method::GET, &[&["v1", "messages", id.as_str()], rest].concat()).query(&version)
        };
        let mut described: Option<MessageInfo> = None;
        for _ in 0..=ATTEMPTS {
            let response = client.send(request(&[]))?;
            // A proxy may have made the tag weak.
            let etag = response.headers().get(ETAG).and_then(|etag| etag.to_str().ok()).unwrap_or_default();
            let hash = etag.trim_start_matches("W/").trim_matches('"').to_owned();
            match (
                hash.split_once('-')
                    .is_some_and(|(_, parts)| parts.starts_with(|first: char| first.is_ascii_digit())),
                described,
            ) {
                (false, _) => return Ok(Self { response, hash, part_sizes: Vec::new() }),
                (true, Some(info)) if hash.starts_with(&info.blake3) => {
                    return Ok(Self { response, hash, part_sizes: info.part_sizes });
                }
                // Left open, it would keep its place on the server while the next request needs one.
                (true, _) => drop(response),
            }
            described = Some(client.call(request(&["info"]))?.body);
        }
        Err(Failure::new(Exit::Unavailable, format!("{id} keeps being replaced; try again")).into())
    }

    /// Returns the size and the hash.
    pub fn copy_verified(self, target: &mut impl Write, shows_bar: bool) -> anyhow::Result<(u64, String)> {
        let Self { mut response, hash: expected, part_sizes } = self;
        let bar = if shows_bar { transfer_bar(response.content_length()) } else { ProgressBar::hidden() };
        let (mut size, mut hashes, mut buffer) = (0, String::new(), vec![0; COPY_BUFFER]);
        // The last part takes all that is left, so no byte goes unhashed.
        for limit in part_sizes.iter().copied().take(part_sizes.len().saturating_sub(1)).chain([u64::MAX]) {
            let (mut part, mut hasher) = (response.by_ref().take(limit), blake3::Hasher::new());
            loop {
                let count = part.read(&mut buffer).map_err(|error| {
                    let message = format!("the transfer broke off after {size} bytes; the rest may be unrecoverable, so see the server's log");
                    Failure::new(Exit::Damaged, message).because(error)
                })?;
                if count == 0 {
                    break;
                }
                hasher.update(&buffer[..count]);
                target.write_all(&buffer[..count])?;
                size += count as u64;
                bar.set_position(size);
            }
            hashes += &hasher.finalize().to_hex();
        }
        target.flush()?;
        let hash = match part_sizes.len() {
            0 => hashes,
            parts => format!("{}-{parts}", blake3::hash(hashes.as_bytes())),
        };
        ensure!(
            expected.starts_with(&hash),
            Failure::new(Exit::Damaged, "the bytes changed on their way from the server; try again")
        );
        Ok((size, hash))
    }
}
