//! Reading one symbol through a local decoder.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::recover::{Goal, Injected, Recovered};
use super::{Message, Result, Service, ServiceError, blocking, fresh_seed};
use crate::blob::{CodewordReader, Segment, Traffic};
use crate::code::decode::paper::Depths;
use crate::code::decode::{DecoderName, TraceNode};
use crate::code::{Decoder, LocalRead, Reading};
use crate::id::MessageId;

/// A read that may hold more than this reserves buffer memory for it.
const UNRESERVED_BYTES: usize = 12 << 20;

/// What a read keeps for each query besides the symbol, and for each node of a trace.
const BYTES_PER_QUERY: usize = 64;
const BYTES_PER_TRACE_NODE: usize = 256;

/// What to read.
#[derive(Debug, Clone, Copy)]
pub enum Address {
    Symbol(u64),
    Position { codeword: u64, position: u64 },
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ReadOptions {
    /// The decoder; `adaptive` by default.
    #[param(inline, required = false)]
    #[arg(long, value_enum, default_value_t, hide_default_value = true)]
    pub decoder: DecoderName,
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

/// What the local decoder did.
#[derive(Debug, Serialize, ToSchema)]
pub struct Trace {
    /// Every position that it fetched, in order.
    pub positions: Vec<usize>,
    pub tree: TraceNode,
}

/// A position, and how much of its symbol the caller gets.
pub(super) struct Target {
    pub segment: Segment,
    pub position: usize,
    index: Option<u64>,
    size: usize,
}

impl Message {
    pub(super) fn locate(&self, address: Address) -> Result<Target> {
        let symbol_size = self.manifest().symbol_size;
        match address {
            Address::Symbol(index) => {
                let byte = index.saturating_mul(symbol_size as u64);
                let segment = self
                    .layout
                    .segment_at(byte)
                    .ok_or_else(|| ServiceError::past_the_end("symbol", index, self.symbols()))?;
                let position =
                    segment.code.position_of_symbol((byte - segment.bytes.start) as usize / symbol_size);
                let size = (segment.bytes.end - byte).min(symbol_size as u64) as usize;
                Ok(Target { segment, position, index: Some(index), size })
            }
            Address::Position { codeword, position } => {
                let segment = self.segment(codeword)?;
                let position = ServiceError::check_index("position", position, segment.code.length())?;
                let byte = segment.bytes.start + (segment.code.slot(position) * symbol_size) as u64;
                let index = segment.bytes.contains(&byte).then_some(byte / symbol_size as u64);
                Ok(Target { segment, position, index, size: symbol_size })
            }
        }
    }

    pub(super) fn segment(&self, codeword: u64) -> Result<Segment> {
        let segment = usize::try_from(codeword).ok().and_then(|codeword| self.layout.segment(codeword));
        segment
            .ok_or_else(|| ServiceError::past_the_end("codeword", codeword, self.layout.codewords() as u64))
    }
}

impl Service {
    pub async fn read_symbol(
        &self,
        id: &MessageId,
        address: Address,
        options: ReadOptions,
    ) -> Result<SymbolRead> {
        let message = Arc::new(self.open(id).await?);
        let target = Arc::new(message.locate(address)?);
        let (read, memory) = self.plan_read(&target.segment, options)?;
        let (mut reading, mut traffic) = self.read_locally(&message, &target, read, memory).await?;
        let is_corrected = reading.value.as_ref().ok() != reading.stored.as_ref();
        self.metrics.note_local_read(options.decoder, traffic, reading.value.is_ok(), is_corrected);
        self.note_read(&message, traffic, is_corrected && reading.value.is_ok());

        let is_local = reading.value.is_ok();
        let mut bytes = match reading.value {
            Ok(bytes) => bytes,
            Err(refusal) if !options.fallback => {
                return Err(ServiceError::Undecodable { refusal, queries: traffic.queries, seed: read.seed });
            }
            Err(_) => {
                let (bytes, whole) = self.read_globally(&message, &target, &mut reading.stored).await?;
                traffic = Traffic {
                    requests: traffic.requests + whole.requests,
                    bytes: traffic.bytes + whole.bytes,
                    ..whole
                };
                reading.rounds += 1;
                bytes
            }
        };
        let corrected = reading.stored.as_ref() != Some(&bytes);
        bytes.truncate(target.size);
        Ok(SymbolRead {
            index: target.index,
            codeword: target.segment.number,
            position: target.position,
            value: BASE64_STANDARD.encode(&bytes),
            hex: to_hex(&bytes),
            decoder: options.decoder,
            seed: read.seed,
            corrected,
            local: is_local,
            queries: traffic.queries,
            codeword_length: target.segment.code.length(),
            bytes_read: traffic.bytes,
            storage_requests: traffic.requests,
            rounds: reading.rounds,
            trace: reading.tree.map(|tree| Trace { positions: reading.positions, tree }),
            bytes,
        })
    }

    /// Checks the options, and estimates the most memory that the read can take.
    fn plan_read(&self, segment: &Segment, options: ReadOptions) -> Result<(LocalRead, usize)> {
        let max_queries =
            options.max_queries.unwrap_or(LocalRead::DEFAULT_MAX_QUERIES).min(self.config.max_queries);
        if max_queries == 0 {
            return Err(ServiceError::Invalid(format!(
                "max_queries is 0, but must be from 1 to {}",
                self.config.max_queries
            )));
        }
        let default = Depths::default();
        let depths = Depths { l1: options.l1.unwrap_or(default.l1), l2: options.l2.unwrap_or(default.l2) };
        let (inner, degree) = (segment.code.tanner().inner(), segment.code.tanner().graph().degree());
        let tree_nodes = depths.nodes(inner)?;
        let nodes = match options.decoder {
            DecoderName::Adaptive => max_queries,
            DecoderName::Checksum => 2 * degree,
            DecoderName::Paper => tree_nodes,
            DecoderName::None => 1,
        };
        let per_node = BYTES_PER_QUERY + if options.trace { BYTES_PER_TRACE_NODE } else { 0 };
        let symbols = nodes.min(max_queries).min(segment.code.length());
        let mut read =
            LocalRead::seeded(options.decoder.decoder(depths), options.seed.unwrap_or_else(fresh_seed));
        (read.max_queries, read.trace) = (max_queries, options.trace);
        Ok((read, 2 * symbols * segment.symbol_size + nodes * per_node))
    }

    /// All rounds run in one blocking task. A read that needs only one cached symbol skips even
    /// that, since changing threads would cost more than all its other work.
    async fn read_locally(
        &self,
        message: &Arc<Message>,
        target: &Arc<Target>,
        read: LocalRead,
        memory: usize,
    ) -> Result<(Reading, Traffic)> {
        let mut spent = Traffic::default();
        if matches!(read.decoder, Decoder::Checksum | Decoder::None) && !read.trace {
            let mut reader = CodewordReader::new(
                &self.devices,
                message.manifest(),
                &target.segment,
                &message.entry.faults,
            );
            if let Some(symbol) = reader.read_if_cached(target.position) {
                return Ok((Reading::as_stored(target.position, symbol), reader.traffic));
            }
            spent = reader.traffic;
        }
        let reserved =
            if memory > UNRESERVED_BYTES { Some(self.capacity.buffer(memory).await?) } else { None };
        let turn = self.capacity.local_read().await?;
        let (devices, message, target) = (self.devices.clone(), message.clone(), target.clone());
        blocking(move || {
            let _held = (reserved, turn);
            let mut reader =
                CodewordReader::new(&devices, message.manifest(), &target.segment, &message.entry.faults);
            reader.traffic = spent;
            Ok((read.run(target.segment.code.tanner(), &mut reader, target.position)?, reader.traffic))
        })
        .await?
    }

    /// Decodes the whole codeword. `stored` is filled in, as a refused read may not have fetched it.
    async fn read_globally(
        &self,
        message: &Arc<Message>,
        target: &Arc<Target>,
        stored: &mut Option<Vec<u8>>,
    ) -> Result<(Vec<u8>, Traffic)> {
        let position = target.position;
        let pick = move |recovered: Recovered<'_>| {
            let symbol = recovered.word.symbol(position).unwrap_or_default().to_vec();
            (symbol, recovered.was_intact(position), recovered.traffic)
        };
        let (symbol, was_intact, traffic) =
            self.recover(message, &target.segment, Goal::Codeword, Injected::Seen, pick).await?;
        *stored = was_intact.then(|| symbol.clone());
        self.metrics.note_traffic(traffic);
        self.metrics.codewords_decoded.inc();
        Ok((symbol, traffic))
    }
}

/// `hex::encode` builds its string one character at a time, which shows in the cost of a read.
fn to_hex(bytes: &[u8]) -> String {
    let mut digits = vec![0; 2 * bytes.len()];
    hex::encode_to_slice(bytes, &mut digits)
        .ok()
        .and_then(|()| String::from_utf8(digits).ok())
        .unwrap_or_default()
}
