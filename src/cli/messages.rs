//! `symbol`, `ls`, `info` and `rm`.

use std::io::{self, Write};

use bytesize::ByteSize;
use reqwest::Method;

use super::client::{Client, Reply};
use super::numbers::count_in;
use super::output::{Output, counted, grouped, printable, say, table};
use crate::catalog::Which;
use crate::http::VersionOption;
use crate::id::MessageId;
use crate::service::{MessageInfo, MessagePage, ReadOptions, SymbolRead};

const PAGE: usize = 1000;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tannery symbol report 1000
  tannery symbol report 1000 --decoder paper --l1 1 --l2 2 --seed 7
  tannery symbol report 0 --codeword 0      # position 0, which is parity
  tannery symbol report 1000 --raw | xxd")]
pub struct SymbolArgs {
    /// The message
    id: MessageId,
    /// The symbol's index, from 0
    index: u64,
    /// Take INDEX as a position of this codeword
    #[arg(long)]
    codeword: Option<u64>,
    /// Write the symbol's bytes and nothing else
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    #[command(flatten)]
    options: ReadOptions,
}

pub fn symbol(client: &Client, args: SymbolArgs, output: Output) -> anyhow::Result<()> {
    let (id, index) = (args.id.as_str(), args.index.to_string());
    let request = match args.codeword.map(|codeword| codeword.to_string()) {
        Some(codeword) => {
            client.request(Method::GET, &["v1", "messages", id, "codewords", &codeword, "positions", &index])
        }
        None => client.request(Method::GET, &["v1", "messages", id, "symbols", &index]),
    };
    let Reply::<SymbolRead> { body: read, json } = client.call(request.query(&args.options))?;
    let bytes = hex::decode(&read.hex)?;
    output.show(&json, || {
        if args.raw {
            return io::stdout().write_all(&bytes).and_then(|()| io::stdout().flush());
        }
        say!("hex      {}", read.hex)?;
        say!("text     {}", printable(&bytes))?;
        say!("stored   {}", if read.corrected { "wrong or unreadable, and corrected" } else { "the same" })?;
        say!("verified {}", if read.verified { "yes" } else { "no" })?;
        let whole = match (read.local, read.made_hashes) {
            (true, _) => "",
            (false, true) => ", to make the codeword's hashes; the next read is local",
            (false, false) => ", after the local decoder refused",
        };
        say!(
            "queries  {} of {} positions, in {}{whole}",
            grouped(read.queries),
            grouped(read.codeword_length),
            counted(read.rounds, "round")
        )?;
        say!("replay   --decoder {} --seed {}", read.decoder.as_str(), read.seed)
    })
}

#[derive(Debug, Default, clap::Args)]
#[command(after_help = "Examples:
  tannery ls
  tannery ls photos/
  tannery ls --json | jq -r '.messages[].id'")]
pub struct ListArgs {
    /// List only the ids that start with this
    prefix: Option<String>,
    /// Stop after this many messages
    #[arg(long, value_parser = count_in(1..=u32::MAX))]
    limit: Option<u32>,
    /// Start after this id
    #[arg(long)]
    after: Option<String>,
    /// List old versions too
    #[arg(long)]
    versions: bool,
    /// List only the versions that are degraded or unreadable, old ones included
    #[arg(long)]
    in_trouble: bool,
}

impl Client {
    /// Every version of every message, each with what names it.
    pub(super) fn all_versions(&self) -> anyhow::Result<Vec<(MessageInfo, VersionOption)>> {
        let named = |info: MessageInfo| {
            let version = Some(
                info.version.as_deref().map_or(Ok(Which::Null), str::parse).map_err(anyhow::Error::msg)?,
            );
            Ok((info, VersionOption { version }))
        };
        self.list(&ListArgs { versions: true, ..ListArgs::default() })?
            .messages
            .into_iter()
            .map(named)
            .collect()
    }

    fn list(&self, args: &ListArgs) -> anyhow::Result<MessagePage> {
        let limit = args.limit.map_or(usize::MAX, |limit| limit as usize);
        let mut all = MessagePage {
            messages: Vec::new(),
            next: Some(args.after.clone().unwrap_or_default()),
            before: None,
        };
        while all.next.is_some() && all.messages.len() < limit {
            let request = self
                .request(Method::GET, &["v1", "messages"])
                .query(&[("prefix", &args.prefix), ("after", &all.next), ("before", &all.before)])
                .query(&[("versions", args.versions), ("in_trouble", args.in_trouble)]);
            let page: MessagePage =
                self.call(request.query(&[("limit", PAGE.min(limit - all.messages.len()))]))?.body;
            all.messages.extend(page.messages);
            (all.next, all.before) = (page.next, page.before);
        }
        Ok(all)
    }
}

pub fn list(client: &Client, args: ListArgs, output: Output) -> anyhow::Result<()> {
    let all = client.list(&args)?;
    let row = |info: &MessageInfo| {
        let health = match (info.readable, info.degraded) {
            (false, _) => "unreadable",
            (true, true) => "degraded",
            (true, false) => "whole",
        };
        [
            ByteSize(info.size).to_string(),
            ByteSize(info.stored_bytes).to_string(),
            health.into(),
            info.created.clone(),
            if info.old {
                versioned(&info.id, info.version.as_deref().or(Some("null")))
            } else {
                info.id.clone()
            },
        ]
    };
    output.show(&serde_json::to_string(&all)?, || {
        table(
            [">SIZE", ">STORED", "SHARDS", "CREATED", "ID"],
            &all.messages.iter().map(row).collect::<Vec<_>>(),
        )
    })
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tannery info report")]
pub struct InfoArgs {
    /// The message
    id: MessageId,
    #[command(flatten)]
    version: VersionOption,
}

pub fn info(client: &Client, args: InfoArgs, output: Output) -> anyhow::Result<()> {
    let Reply::<MessageInfo> { body: info, json } = client.call(
        client.request(Method::GET, &["v1", "messages", args.id.as_str(), "info"]).query(&args.version),
    )?;
    output.show(&json, || {
        let code = &info.code;
        say!("id         {}", info.id)?;
        info.version.iter().try_for_each(|version| say!("version    {version}"))?;
        say!("created    {}", info.created)?;
        say!("size       {}, stored as {}", ByteSize(info.size), ByteSize(info.stored_bytes))?;
        say!("blake3     {}", info.blake3)?;
        say!("symbols    {} of {}", grouped(info.symbols), counted(info.symbol_size, "byte"))?;
        say!(
            "codewords  {}; the first has {} positions for {} symbols",
            grouped(info.codewords),
            grouped(code.length),
            grouped(code.dimension)
        )?;
        say!(
            "code       {} on the {} graph: n = {}, d = {}, rate {:.3}, λ = {:.4}",
            code.inner,
            code.graph,
            code.vertices,
            code.degree,
            code.rate,
            code.lambda
        )?;
        say!("stored as  {}", info.protection)?;
        say!("tolerates  the loss of any {}", counted(info.device_losses_tolerated, "device"))?;
        say!("sealed     {}", if info.sealed { "yes" } else { "no" })?;
        info.keys.iter().try_for_each(|key| say!("key        {key}"))?;
        say!("readable   {}", if info.readable { "yes" } else { "no" })?;
        match &info.missing_devices[..] {
            [] if info.degraded => say!("degraded   some records were found damaged")?,
            [] => {}
            devices => say!("degraded   devices {devices:?} are offline or lack their shard")?,
        }
        Ok(())
    })
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tannery rm report docs.tar")]
pub struct RemoveArgs {
    /// The messages
    #[arg(required = true, value_name = "ID")]
    ids: Vec<MessageId>,
    #[command(flatten)]
    version: VersionOption,
}

pub fn remove(client: &Client, args: RemoveArgs, output: Output) -> anyhow::Result<()> {
    for id in &args.ids {
        client.send(client.request(Method::DELETE, &["v1", "messages", id.as_str()]).query(&args.version))?;
    }
    output.show(&serde_json::json!({ "deleted": args.ids }).to_string(), || Ok(()))
}

/// An id, with the option that names this version of it.
pub(super) fn versioned(id: &str, version: Option<&str>) -> String {
    version.map_or(id.into(), |version| format!("{id} --version-id {version}"))
}
