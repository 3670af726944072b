//! Reading one symbol through a local decoder.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::blob::{CodewordReader, CodewordSpan, Goal, Traffic};
use crate::catalog::{Head, Which};
use crate::code::decode::paper::Depths;
use crate::code::decode::{DecoderName, TraceNode};
use crate::code::{Codeword, Decoder, LocalRead, Reading, Refusal};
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
const BYTES_PER_QUERY: usize = 64;
const BYTES_PER_TRACE_NODE: usize = 256;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ReadOptions {
    /// The decoder; by default `adaptive`, or `checksum` on a sealed message.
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
    /// False if the whole codeword was decoded.
    pub local: bool,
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
    is_local: bool,
    trace: Option<Trace>,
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
        // A record whose tag holds is right, so a sealed message needs no witnesses for it.
        let decoder = options.decoder.unwrap_or(if message.is_sealed() {
            DecoderName::Checksum
        } else {
            DecoderName::Adaptive
        });
        let (mut read, memory) = self.plan(&targets[0].span, decoder, options)?;
        let mut all = SymbolRead {
            index,
            codeword: targets[0].codeword,
            position: targets[0].position,
            value: String::new(),
            hex: String::new(),
            decoder,
            seed: read.seed,
            corrected: false,
            local: true,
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
            let answer = match self.read_at_once(&source, &target, (decoder, &read), &mut spent) {
                Some(answer) => answer,
                // Boxed, so that the reads above need not carry its large state around.
                None => {
                    let (stored, how) = ((&source, &target), (decoder, read, options.fallback));
                    Box::pin(self.read_position(stored, how, memory, spent)).await?
                }
            };
            read.max_queries -= if answer.is_local { answer.traffic.queries } else { 0 };
            all.bytes.extend_from_slice(&answer.symbol[target.wanted]);
            all.corrected |= answer.is_corrected;
            all.local &= answer.is_local;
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

    /// Checks the options, and estimates the most memory that the read can take.
    fn plan(
        &self,
        span: &CodewordSpan,
        decoder: DecoderName,
        options: ReadOptions,
    ) -> Result<(LocalRead, usize)> {
        let max_queries = options.max_queries.unwrap_or(LocalRead::DEFAULT_MAX_QUERIES).min(self.max_queries);
        if max_queries == 0 {
            return Err(ServiceError::Invalid(format!(
                "max_queries is 0, but must be from 1 to {}",
                self.max_queries
            )));
        }
        let default = Depths::default();
        let depths = Depths { l1: options.l1.unwrap_or(default.l1), l2: options.l2.unwrap_or(default.l2) };
        let (inner, degree) = (span.code.tanner().inner(), span.code.tanner().graph().degree());
        let tree_nodes = depths.nodes(inner)?;
        let nodes = match decoder {
            DecoderName::Adaptive => max_queries,
            DecoderName::Checksum => 2 * degree,
            DecoderName::Paper => tree_nodes,
            DecoderName::None => 1,
        };
        let per_node = BYTES_PER_QUERY + if options.trace { BYTES_PER_TRACE_NODE } else { 0 };
        let symbols = nodes.min(max_queries).min(span.code.length());
        let mut read = LocalRead::seeded(decoder.decoder(depths), options.seed.unwrap_or_else(fresh_seed));
        (read.max_queries, read.trace) = (max_queries, options.trace);
        Ok((read, 2 * symbols * span.symbol_size + nodes * per_node))
    }

    /// A read that needs only one cached symbol stays on this thread, since changing threads would
    /// cost more than all its other work.
    fn read_at_once(
        &self,
        source: &OpenBlob,
        target: &Target,
        (decoder, read): (DecoderName, &LocalRead),
        spent: &mut Traffic,
    ) -> Option<Answer> {
        let takes_one = matches!(read.decoder, Decoder::Checksum | Decoder::None);
        (takes_one && !read.trace && read.max_queries > 0).then_some(())?;
        let symbol = source.read_if_cached(&target.span, target.position, spent)?;
        self.recovery.metrics.note_local_read(decoder, *spent, true, false);
        Some(Answer { symbol, traffic: *spent, rounds: 1, is_corrected: false, is_local: true, trace: None })
    }

    async fn read_position(
        &self,
        (source, target): (&OpenBlob, &Target),
        (decoder, read, falls_back): (DecoderName, LocalRead, bool),
        memory: usize,
        spent: Traffic,
    ) -> Result<Answer> {
        let (reading, traffic) = self.read_locally(source, target, read, memory, spent).await?;
        let Some(Reading { value, stored, positions, rounds, tree, .. }) = reading else {
            self.recovery.metrics.note_local_read(decoder, traffic, false, false);
            let away = source.blob.devices_of(traffic.away);
            let refused = ServiceError::Undecodable {
                refusal: Refusal::Inconclusive,
                queries: 0,
                seed: read.seed,
                away,
            };
            return if falls_back { self.read_globally(source, target, traffic).await } else { Err(refused) };
        };
        let is_corrected = value.is_ok() && value.as_ref().ok() != stored.as_ref();
        self.recovery.metrics.note_local_read(decoder, traffic, value.is_ok(), is_corrected);
        let mut observation = Observation { traffic, was_corrected: is_corrected, ..Observation::default() };
        if is_corrected
            && stored.is_some()
            && decoder == DecoderName::Adaptive
            && !source.has_injected_faults()
        {
            observation.lies[target.span.placement.place(target.span.code.slot(target.position)).shard] = 1;
        }
        self.recovery.findings.note(source, observation).await;
        let trace = tree.map(|tree| Trace { positions, tree });
        match value {
            Ok(symbol) => Ok(Answer { symbol, traffic, rounds, is_corrected, is_local: true, trace }),
            Err(_) if falls_back => {
                let whole = self.read_globally(source, target, traffic).await?;
                Ok(Answer { rounds: rounds + whole.rounds, trace, ..whole })
            }
            Err(refusal) => {
                let away = source.blob.devices_of(traffic.away);
                Err(ServiceError::Undecodable { refusal, queries: traffic.queries, seed: read.seed, away })
            }
        }
    }

    /// All rounds run in one blocking task. There is no reading if too many shards are out for one to succeed.
    async fn read_locally(
        &self,
        source: &OpenBlob,
        target: &Target,
        read: LocalRead,
        memory: usize,
        spent: Traffic,
    ) -> Result<(Option<Reading>, Traffic)> {
        let capacity = &self.recovery.capacity;
        let reserved =
            if memory > UNRESERVED_BYTES { Some(capacity.memory.reserve(memory).await?) } else { None };
        let turn = capacity.local_read().await?;
        let (source, span, position) = (source.clone(), target.span.clone(), target.position);
        // It ends with this future, as when the client goes away.
        let request = Arc::new(());
        let wanted_by = Arc::downgrade(&request);
        blocking(move || {
            let _held = (reserved, turn);
            let out = source.trouble().0.with(source.missing);
            let corrects = matches!(read.decoder, Decoder::Adaptive | Decoder::Checksum);
            if corrects && !span.placement.could_read_locally(read.decoder, position, out) {
                return Ok((None, Traffic { away: out, ..spent }));
            }
            let mut reader =
                CodewordReader::new(&source, &span, if corrects { span.placement.local_losses() } else { 0 });
            reader.traffic = spent;
            reader.wanted_by = Some(wanted_by);
            Ok((Some(read.run(span.code.tanner(), &mut reader, position)?), reader.traffic))
        })
        .await?
    }

    /// Decodes the whole codeword, after a local read that has `spent` something in vain.
    async fn read_globally(&self, source: &OpenBlob, target: &Target, spent: Traffic) -> Result<Answer> {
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
        Ok(Answer { symbol, traffic, rounds: 1, is_corrected, is_local: false, trace: None })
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
