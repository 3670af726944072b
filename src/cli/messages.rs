//! `symbol`, `ls`, `info` and `rm`.

use std::io::{self, Write};

use bytesize::ByteSize;
use reqwest::Method;

use super::client::{Client, Reply};
use super::numbers::count_in;
use super::output::{Output, counted, grouped, printable, say, table};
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
        let whole = if read.local { "" } else { ", after the local decoder refused" };
        say!(
            "queries  {} of {} positions, in {}{whole}",
            grouped(read.queries),
            grouped(read.codeword_length),
            counted(read.rounds, "round")
        )?;
        say!("replay   --decoder {} --seed {}", read.decoder.as_str(), read.seed)
    })
}

#[derive(Debug, clap::Args)]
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
    /// List only the messages that are degraded or unreadable
    #[arg(long)]
    in_trouble: bool,
}

impl Client {
    /// Up to `limit` messages whose ids start with `prefix` and follow `after`.
    pub(super) fn list(&self, prefix: &str, after: &str, limit: usize) -> anyhow::Result<MessagePage> {
        self.list_some(prefix, after, limit, false)
    }

    fn list_some(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
        in_trouble: bool,
    ) -> anyhow::Result<MessagePage> {
        let mut all =
            MessagePage { messages: Vec::new(), next: Some(just_before(prefix).max(after.to_owned())) };
        while let Some(after) = all.next.as_ref().filter(|_| all.messages.len() < limit) {
            let request = self
                .request(Method::GET, &["v1", "messages"])
                .query(&[("after", after)])
                .query(&[("in_trouble", in_trouble)]);
            let page: MessagePage =
                self.call(request.query(&[("limit", PAGE.min(limit - all.messages.len()))]))?.body;
            all.messages.extend(page.messages.into_iter().filter(|info| info.id.starts_with(prefix)));
            all.next = page.next.filter(|last| last.starts_with(prefix) || last.as_str() < prefix);
        }
        Ok(all)
    }
}

/// Text that sorts before `prefix`, and after all but the oddest of the ids that do.
fn just_before(prefix: &str) -> String {
    let mut before = prefix.to_owned();
    if let Some(previous) = before.pop().and_then(|last| ('\u{1}'..last).next_back()) {
        before.extend([previous, char::MAX]);
    }
    before
}

pub fn list(client: &Client, args: ListArgs, output: Output) -> anyhow::Result<()> {
    let limit = args.limit.map_or(usize::MAX, |limit| limit as usize);
    let all = client.list_some(
        &args.prefix.unwrap_or_default(),
        &args.after.unwrap_or_default(),
        limit,
        args.in_trouble,
    )?;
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
            info.id.clone(),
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
}

pub fn info(client: &Client, args: InfoArgs, output: Output) -> anyhow::Result<()> {
    let Reply::<MessageInfo> { body: info, json } =
        client.call(client.request(Method::GET, &["v1", "messages", args.id.as_str(), "info"]))?;
    output.show(&json, || {
        let code = &info.code;
        say!("id         {}", info.id)?;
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
}

pub fn remove(client: &Client, args: RemoveArgs, output: Output) -> anyhow::Result<()> {
    for id in &args.ids {
        client.send(client.request(Method::DELETE, &["v1", "messages", id.as_str()]))?;
    }
    output.show(&serde_json::json!({ "deleted": args.ids }).to_string(), || Ok(()))
}
