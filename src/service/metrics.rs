//! Prometheus metrics. No label grows with the number of messages.

use std::time::Duration;

use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use super::Service;
use crate::blob::Traffic;
use crate::code::decode::DecoderName;

const QUERY_BUCKETS: [f64; 12] = [1.0, 16.0, 64.0, 256.0, 500.0, 750.0, 1e3, 1.5e3, 3e3, 6e3, 12e3, 32_768.0];

type Labels<const COUNT: usize> = [(&'static str, String); COUNT];

#[derive(Debug)]
pub struct Metrics {
    registry: Registry,
    latency: Family<Labels<3>, Histogram, fn() -> Histogram>,
    decoders: [DecoderMetrics; DecoderName::ALL.len()],
    storage_requests: Counter,
    storage_bytes: Counter,
    repairs: Counter,
    repaired_symbols: Counter,
    pub(super) codewords_decoded: Counter,
    pub(super) unrecoverable: Counter,
    pub(super) scrubbed: Counter,
}

#[derive(Debug)]
struct DecoderMetrics {
    queries: Histogram,
    corrections: Counter,
    refusals: Counter,
}

fn registered<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub(super) fn new() -> Self {
        let mut registry = Registry::with_prefix("tannery");
        let by_latency: fn() -> Histogram = || Histogram::new(exponential_buckets(0.000_125, 4.0, 10));
        let by_queries: fn() -> Histogram = || Histogram::new(QUERY_BUCKETS);
        let latency = registered(
            &mut registry,
            "http_request_duration_seconds",
            "Time until a response starts",
            Family::new_with_constructor(by_latency),
        );
        let queries: Family<Labels<1>, _, _> = registered(
            &mut registry,
            "read_queries",
            "Positions fetched by a local read",
            Family::new_with_constructor(by_queries),
        );
        let mut by_decoder =
            |name, help| registered(&mut registry, name, help, Family::<Labels<1>, Counter>::default());
        let corrections = by_decoder("corrections", "Local reads whose answer differs from what is stored");
        let refusals = by_decoder("refusals", "Local reads that the decoder refused");
        let decoders = DecoderName::ALL.map(|decoder| {
            let label = [("decoder", decoder.as_str().to_owned())];
            DecoderMetrics {
                queries: queries.get_or_create_owned(&label),
                corrections: corrections.get_or_create_owned(&label),
                refusals: refusals.get_or_create_owned(&label),
            }
        });
        let mut counter = |name, help| registered(&mut registry, name, help, Counter::default());
        Self {
            latency,
            decoders,
            storage_requests: counter("storage_requests", "Requests that clients' reads sent to devices"),
            storage_bytes: counter("storage_read_bytes", "Bytes that clients' reads took from devices"),
            repairs: counter("repairs", "Repairs that rewrote a shard"),
            repaired_symbols: counter("repaired_symbols", "Symbols that repairs restored"),
            codewords_decoded: counter("codewords_decoded", "Whole codewords decoded for clients' reads"),
            unrecoverable: counter("unrecoverable_codewords", "Attempts to recover a codeword that failed"),
            scrubbed: counter("scrubbed_messages", "Messages that the scrubber checked"),
            registry,
        }
    }

    /// `route` is a template such as `/v1/messages/{id}`, and `method` a standard one.
    pub fn note_request(&self, method: &str, route: &str, status: u16, duration: Duration) {
        let labels =
            [("method", method.to_owned()), ("route", route.to_owned()), ("status", status.to_string())];
        self.latency.get_or_create(&labels).observe(duration.as_secs_f64());
    }

    pub(super) fn note_local_read(
        &self,
        decoder: DecoderName,
        traffic: Traffic,
        is_answered: bool,
        is_corrected: bool,
    ) {
        let metrics = &self.decoders[decoder as usize];
        metrics.queries.observe(traffic.queries as f64);
        metrics.refusals.inc_by(u64::from(!is_answered));
        metrics.corrections.inc_by(u64::from(is_answered && is_corrected));
        self.note_traffic(traffic);
    }

    pub(super) fn note_traffic(&self, traffic: Traffic) {
        self.storage_requests.inc_by(traffic.requests);
        self.storage_bytes.inc_by(traffic.bytes);
    }

    pub(super) fn note_repair(&self, symbols: u64) {
        self.repairs.inc();
        self.repaired_symbols.inc_by(symbols);
    }
}

impl Service {
    /// All metrics as OpenMetrics text. Those from the catalog are left out while it is away.
    pub async fn render_metrics(&self) -> String {
        let mut current = Registry::with_prefix("tannery");
        let totals = tokio::time::timeout(Duration::from_secs(2), self.catalog.totals())
            .await
            .ok()
            .and_then(Result::ok);
        let mut gauge = |name, help, value: u64| {
            registered(&mut current, name, help, Gauge::<i64>::default()).set(value as i64)
        };
        gauge("catalog_up", "Whether the catalog answers", u64::from(totals.is_some()));
        if let Some(totals) = totals {
            gauge("messages", "Messages stored", totals.messages);
            gauge("degraded_messages", "Messages known to lack a shard", totals.degraded);
            gauge("message_bytes", "Size of all messages", totals.message_bytes);
            gauge("stored_bytes", "Size of all their shards", totals.stored_bytes);
        }
        let online = registered(
            &mut current,
            "device_online",
            "Whether a device is online",
            Family::<Labels<1>, Gauge>::default(),
        );
        let errors = registered(
            &mut current,
            "device_errors",
            "Failures of a device",
            Family::<Labels<2>, Counter>::default(),
        );
        for (number, health) in self.devices.health().iter().enumerate() {
            let device = || ("device", number.to_string());
            online.get_or_create(&[device()]).set(i64::from(health.is_online()));
            for (kind, count) in
                ["read", "checksum", "write"].into_iter().zip(self.devices.errors(number).totals())
            {
                errors.get_or_create(&[device(), ("kind", kind.into())]).inc_by(count);
            }
        }
        let mut text = String::new();
        // Writing to a string cannot fail.
        _ = encode_registry(&mut text, &self.metrics.registry)
            .and(encode_registry(&mut text, &current))
            .and(encode_eof(&mut text));
        text
    }
}
