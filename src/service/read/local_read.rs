//! Reading one symbol through a local decoder.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::blob::{CodewordReader, CodewordSpan, Goal, Lies, Traffic, Waiter};
use crate::catalog::{Head, Which};
use crate::code::decode::paper::Depths;
use crate::code::decode::{DecoderName, TraceNode};
use crate::code::{Codeword, Decoder, LocalRead, Reading, Refusal, VertexHashes};
use crate::id::MessageId;
use crate::service::blobs::findings::Observation;
use crate::service::blobs::live::OpenBlob;
use crate::service::blobs::recover::Recovery;
use crate::service::names::index::Index;
use crate::service::names::message::{Address, Target};
use crate::service::{Result, ServiceError, blocking, fresh_seed};

/// A read that may hold more than this reserves buffer memory for it.
const UNRESERVED_BYTES: usize = 12 << 20;

/// What a read keeps for each query besides the symbol, and for each node of a trace.
pub(super) const BYTES_PER_QUERY: usize = 64;
const BYTES_PER_TRACE_NODE: usize = 256;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ReadOptions {
    /// The decoder; by default `verified`. On a sealed message `checksum` takes its place, since the tags verify.
    #[param(inline, value_type = DecoderName, required = false)]
    #[arg(long, value_enum)]
    pub decoder: Option<DecoderName>,
    /// The depth of the paper's first tree; 1 by default.
    #[param(maximum = 20, nullable = false)]
    #[arg(long)]
    pub l1: Option<usize>,
    /// The depth of the paper's second trees; 2 by default.
    #[param(maximum = 20, nullable = false)]
    #[arg(long)]
    pub l2: Option<usize>,
    /// The most positions to fetch: 32,768 by default, and capped by the server's setting.
    #[param(minimum = 1, nullable = false)]
    #[arg(long)]
    pub max_queries: Option<usize>,
    /// Replays a read. The default is fresh and unpredictable.
    #[param(nullable = false, format = "uint64")]
    #[arg(long)]
    pub seed: Option<u64>,
    /// Adds every position fetched, and the tree behind them.
    #[param(required = false)]
    #[arg(long, requires = "json")]
    pub trace: bool,
    /// If the local decoder refuses, decode the whole codeword.
    #[param(required = false)]
    #[arg(long)]
    pub fallback: bool,
    /// A version's id; by default, the current version.
    #[param(value_type = String, required = false)]
    #[arg(long = "version-id", value_name = "ID")]
    pub version: Option<Which>,
}

/// A symbol, and what it cost to read.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct SymbolRead {
    /// The symbol's index in the message, or null for parity and padding.
    pub index: Option<u64>,
    pub codeword: usize,
    pub position: usize,
    /// The symbol in base64.
    pub value: String,
    /// The symbol in hex.
    pub hex: String,
    pub decoder: DecoderName,
    #[schema(format = "uint64")]
    pub seed: u64,
    /// Whether storage held something else at the position, or nothing readable.
    pub corrected: bool,
    /// Whether a hash or a tag has shown the value to be right.
    pub verified: bool,
    /// False if the whole codeword was decoded.
    pub local: bool,
    /// Only if it was decoded because it had no vertex hashes yet. Later reads of it are local.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub made_hashes: bool,
    /// Distinct positions asked of storage, failed ones too.
    pub queries: usize,
    pub codeword_length: usize,
    /// Bytes received from the devices.
    pub bytes_read: u64,
    /// Reads or requests sent to the devices.
    pub storage_requests: u64,
    /// The number of batches of queries, each of which waits for the one before.
    pub rounds: usize,
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
    #[schema(nullable = false)]
    pub trace: Option<Trace>,
    #[serde(skip)]
    pub bytes: Vec<u8>,
}

impl SymbolRead {
    /// Fills in the fields that spell out the bytes, which only JSON needs.
    pub fn spelt_out(self) -> Self {
        Self { value: BASE64_STANDARD.encode(&self.bytes), hex: to_hex(&self.bytes), ..self }
    }
}

/// What the local decoder did.
#[derive(Debug, Serialize, ToSchema)]
pub struct Trace {
    /// Every position that it fetched, in order.
    pub positions: Vec<usize>,
    pub tree: TraceNode,
}

#[derive(Debug)]
pub struct LocalReads {
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) recovery: Recovery,
    pub(in crate::service) max_queries: usize,
}

/// What reading one position came to.
struct Answer {
    symbol: Vec<u8>,
    traffic: Traffic,
    rounds: usize,
    is_corrected: bool,
    way: Way,
    trace: Option<Trace>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Way {
    Local,
    /// The whole codeword was decoded, because the local decoder refused or had no hashes.
    Fallback,
    Hashing,
}

/// How one position is to be read.
#[derive(Debug, Clone, Copy)]
struct Plan {
    name: DecoderName,
    read: LocalRead,
    falls_back: bool,
    /// The most that the read can take.
    memory: usize,
}

/// What a local decoder did. There is no reading if too many shards were out for one to succeed.
struct Attempt {
    reading: Option<Reading>,
    traffic: Traffic,
    lies: Lies,
}

impl LocalReads {
    /// Reads what is at an address, if the message is `as_expected`. A symbol is one position, unless
    /// the message came in parts or lies in a pack, whose own symbols may cut through it.
    pub async fn read(
        &self,
        id: &MessageId,
        address: Address,
        options: ReadOptions,
        as_expected: impl FnOnce(&Head) -> bool,
    ) -> Result<SymbolRead> {
        let message = self.index.open_version(id, options.version.unwrap_or_default()).await?;
        if !as_expected(&message.head) {
            return Err(ServiceError::PreconditionFailed);
        }
        let (targets, index) = message.locate(address)?;
        let (seed, mut budget) = (options.seed.unwrap_or_else(fresh_seed), self.budget(options)?);
        let mut all = SymbolRead {
            index,
            codeword: targets[0].codeword,
            position: targets[0].position,
            value: String::new(),
            hex: String::new(),
            decoder: choose(options.decoder, message.is_sealed()),
            seed,
            corrected: false,
            verified: true,
            local: true,
            made_hashes: false,
            queries: 0,
            codeword_length: targets[0].span.code.length(),
            bytes_read: 0,
            storage_requests: 0,
            rounds: 0,
            trace: None,
            bytes: Vec::new(),
        };
        for target in targets {
            let (source, mut spent) = (message.source(target.extent)?, Traffic::default());
            let plan = Plan::new(&source, &target.span, options, seed, budget)?;
            let answer = match self.read_at_once(&source, &target, &plan, &mut spent) {
                Some(answer) => answer,
                // Boxed, so that the reads above need not carry its large state around.
                None => Box::pin(self.read_position(&source, &target, plan, spent)).await?,
            };
            let is_local = answer.way == Way::Local;
            budget -= if is_local { answer.traffic.queries } else { 0 };
            all.bytes.extend_from_slice(&answer.symbol[target.wanted]);
            all.corrected |= answer.is_corrected;
            all.verified &= plan.name == DecoderName::Verified || source.format.is_sealed() || !is_local;
            all.local &= is_local;
            all.made_hashes |= answer.way == Way::Hashing;
            all.queries += answer.traffic.queries;
            all.bytes_read += answer.traffic.bytes;
            all.storage_requests += answer.traffic.requests;
            all.rounds += answer.rounds;
            all.trace = all.trace.or(answer.trace);
        }
        if let Some(trace) = all.trace.as_mut().filter(|_| message.head.is_packed()) {
            hide_values(&mut trace.tree);
        }
        Ok(all)
    }

    fn budget(&self, options: ReadOptions) -> Result<usize> {
        match options.max_queries.unwrap_or(LocalRead::DEFAULT_MAX_QUERIES).min(self.max_queries) {
            0 => Err(ServiceError::Invalid(format!(
                "max_queries is 0, but must be from 1 to {}",
                self.max_queries
            ))),
            budget => Ok(budget),
        }
    }

    /// A read that needs only one cached symbol stays on this thread, since changing threads would
    /// cost more than all its other work.
    fn read_at_once(
        &self,
        source: &OpenBlob,
        target: &Target,
        Plan { name, read, .. }: &Plan,
        spent: &mut Traffic,
    ) -> Option<Answer> {
        let takes_one = matches!(read.decoder, Decoder::Checksum | Decoder::None);
        (takes_one && !read.trace && read.max_queries > 0).then_some(())?;
        let symbol = source.read_if_cached(&target.span, target.position, spent)?;
        self.recovery.metrics.note_local_read(*name, *spent, true, false);
        Some(Answer { symbol, traffic: *spent, rounds: 1, is_corrected: false, way: Way::Local, trace: None })
    }

    async fn read_position(
        &self,
        source: &OpenBlob,
        target: &Target,
        plan: Plan,
        spent: Traffic,
    ) -> Result<Answer> {
        let hashes = match plan.name {
            DecoderName::Verified => {
                match self.recovery.catalog.vertex_hashes(source.name(), &target.span).await? {
                    None => return self.read_globally(source, target, spent, Way::Hashing).await,
                    hashes => hashes,
                }
            }
            _ => None,
        };
        let Attempt { reading, traffic, lies } =
            self.read_locally(source, target, plan, hashes, spent).await?;
        let (value, is_corrected, rounds, trace) = match reading {
            Some(Reading { value, stored, positions, rounds, tree, .. }) => {
                let is_corrected = value.is_ok() && value.as_ref().ok() != stored.as_ref();
                (value, is_corrected, rounds, tree.map(|tree| Trace { positions, tree }))
            }
            None => (Err(Refusal::Inconclusive), false, 0, None),
        };
        self.recovery.metrics.note_local_read(plan.name, traffic, value.is_ok(), is_corrected);
        let observation = Observation { traffic, lies, was_corrected: is_corrected, is_destroyed: false };
        self.recovery.findings.note(source, observation).await;
        match value {
            Ok(symbol) => Ok(Answer { symbol, traffic, rounds, is_corrected, way: Way::Local, trace }),
            Err(_) if plan.falls_back => {
                let whole = self.read_globally(source, target, traffic, Way::Fallback).await?;
                Ok(Answer { rounds: rounds + whole.rounds, trace, ..whole })
            }
            Err(refusal) => {
                let away = source.blob.devices_of(traffic.away);
                Err(ServiceError::Undecodable {
                    refusal,
                    queries: traffic.queries,
                    seed: plan.read.seed,
                    away,
                })
            }
        }
    }

    /// All rounds run in one blocking task, which ends if this is dropped.
    async fn read_locally(
        &self,
        source: &OpenBlob,
        target: &Target,
        Plan { read, memory, .. }: Plan,
        hashes: Option<Arc<VertexHashes>>,
        spent: Traffic,
    ) -> Result<Attempt> {
        let capacity = &self.recovery.capacity;
        let reserved =
            if memory > UNRESERVED_BYTES { Some(capacity.memory.reserve(memory).await?) } else { None };
        let (turn, waiter) = (capacity.local_read().await?, Waiter::default());
        let (source, span, position, interest) =
            (source.clone(), target.span.clone(), target.position, waiter.interest());
        blocking(move || {
            let _held = (reserved, turn);
            // A device that merely lacks its shard is not away, and waiting for it would not help.
            let away = source.trouble().0;
            let out = away.with(source.missing);
            let corrects = matches!(read.decoder, Decoder::Verified | Decoder::Adaptive | Decoder::Checksum);
            if corrects && !span.placement.could_read_locally(read.decoder, position, out) {
                return Ok(Attempt {
                    reading: None,
                    traffic: Traffic { away, ..spent },
                    lies: Lies::default(),
                });
            }
            let mut reader =
                CodewordReader::new(&source, &span, if corrects { span.placement.local_losses() } else { 0 });
            (reader.traffic, reader.interest, reader.merges_queries) = (spent, interest, hashes.is_some());
            let reading = read.run_with(span.code.tanner(), hashes.as_deref(), &mut reader, position)?;
            let is_outvoted = read.decoder == Decoder::Adaptive
                && !source.has_injected_faults()
                && reading
                    .stored
                    .as_ref()
                    .zip(reading.value.as_ref().ok())
                    .is_some_and(|(stored, value)| stored != value);
            let wrong = reading.refuted.iter().copied().chain(is_outvoted.then_some(position));
            let lies = reader.count_lies(wrong.map(|position| span.code.slot(position)));
            Ok(Attempt { reading: Some(reading), traffic: reader.traffic, lies })
        })
        .await?
    }

    /// Decodes the whole codeword, after whatever a local read has `spent` in vain.
    async fn read_globally(
        &self,
        source: &OpenBlob,
        target: &Target,
        spent: Traffic,
        way: Way,
    ) -> Result<Answer> {
        let (span, slot) = (&target.span, target.span.code.slot(target.position));
        let goal = if (slot + 1) * span.symbol_size <= span.size() { Goal::Message } else { Goal::Codeword };
        let pick = move |codeword: &Codeword| match goal {
            Goal::Message => {
                codeword.message()[slot * codeword.symbol_size()..][..codeword.symbol_size()].to_vec()
            }
            Goal::Codeword | Goal::Without(_) => {
                codeword.slot(slot).expect("a codeword that was encoded has no erasures").to_vec()
            }
        };
        let (symbol, recovered) = self.recovery.recover_for_client(source, span, goal, pick).await?;
        let traffic = Traffic { queries: recovered.traffic.queries, ..recovered.traffic.and(spent) };
        let is_corrected = recovered.bad_slots.binary_search(&slot).is_ok();
        Ok(Answer { symbol, traffic, rounds: 1, is_corrected, way, trace: None })
    }
}

impl Plan {
    fn new(
        source: &OpenBlob,
        span: &CodewordSpan,
        options: ReadOptions,
        seed: u64,
        budget: usize,
    ) -> Result<Self> {
        let (name, default) = (choose(options.decoder, source.format.is_sealed()), Depths::default());
        let depths = Depths { l1: options.l1.unwrap_or(default.l1), l2: options.l2.unwrap_or(default.l2) };
        let tree_nodes = depths.nodes(span.code.tanner().inner())?;
        let nodes = match name {
            DecoderName::Verified | DecoderName::Adaptive => budget,
            DecoderName::Checksum => 2 * span.code.tanner().graph().degree(),
            DecoderName::Paper => tree_nodes,
            DecoderName::None => 1,
        };
        let per_node = BYTES_PER_QUERY + if options.trace { BYTES_PER_TRACE_NODE } else { 0 };
        let memory = 2 * nodes.min(budget).min(span.code.length()) * span.symbol_size + nodes * per_node;
        let mut read = LocalRead::seeded(name.decoder(depths), seed);
        (read.max_queries, read.trace) = (budget, options.trace);
        Ok(Self { name, read, falls_back: options.fallback, memory })
    }
}

/// A record whose tag holds is right, so a sealed blob needs neither hashes nor witnesses.
fn choose(asked: Option<DecoderName>, is_sealed: bool) -> DecoderName {
    match asked.unwrap_or_default() {
        DecoderName::Verified if is_sealed => DecoderName::Checksum,
        name => name,
    }
}

/// In a pack, the witnesses of a symbol are other messages' bytes.
fn hide_values(node: &mut TraceNode) {
    (node.stored, node.value) = (None, None);
    for line in &mut node.lines {
        line.vote = None;
        line.members.iter_mut().for_each(hide_values);
    }
}

/// `hex::encode` builds its string one character at a time, which shows in the cost of a read.
fn to_hex(bytes: &[u8]) -> String {
    let mut digits = vec![0; 2 * bytes.len()];
    hex::encode_to_slice(bytes, &mut digits).expect("there is room for two digits a byte");
    String::from_utf8(digits).expect("digits are text")
}
