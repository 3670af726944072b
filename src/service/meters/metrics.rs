//! Prometheus metrics. No label grows with the number of messages.

use std::collections::BTreeMap;
use std::time::Duration;

use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use super::buckets::BucketRequests;
use crate::blob::Traffic;
use crate::code::decode::DecoderName;
use crate::device::Space;
use crate::device::{DeviceHealth, Devices, Duty, Failure, Simulation};

const QUERY_BUCKETS: [f64; 12] = [1.0, 16.0, 64.0, 256.0, 500.0, 750.0, 1e3, 1.5e3, 3e3, 6e3, 12e3, 32_768.0];

type Labels<const COUNT: usize> = [(&'static str, String); COUNT];

#[derive(Debug)]
pub struct Metrics {
    registry: Registry,
    latency: Family<Labels<3>, Histogram, fn() -> Histogram>,
    decoders: [DecoderMetrics; DecoderName::ALL.len()],
    pub bucket_requests: BucketRequests,
    storage_requests: Counter,
    storage_bytes: Counter,
    repairs: Counter,
    repaired_symbols: Counter,
    pub(in crate::service) codewords_decoded: Counter,
    pub(in crate::service) unrecoverable: Counter,
    pub(in crate::service) scrubbed: Counter,
    pub(in crate::service) compacted_bytes: Counter,
    pub(in crate::service) audits: Counter,
    pub(in crate::service) uncertain_audits: Counter,
    pub(in crate::service) audit_queries: Counter,
    pub(in crate::service) audit_failures: Counter,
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
    pub(in crate::service) fn new() -> Self {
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
            bucket_requests: BucketRequests::default(),
            storage_requests: counter("storage_requests", "Requests that clients' reads sent to devices"),
            storage_bytes: counter("storage_read_bytes", "Bytes that clients' reads took from devices"),
            repairs: counter("repairs", "Repairs that rewrote a shard"),
            repaired_symbols: counter("repaired_symbols", "Symbols that repairs restored"),
            codewords_decoded: counter("codewords_decoded", "Whole codewords decoded for clients' reads"),
            unrecoverable: counter("unrecoverable_codewords", "Attempts that found a codeword destroyed"),
            scrubbed: counter("scrubbed_messages", "Messages that the scrubber checked"),
            compacted_bytes: counter(
                "compaction_written_bytes",
                "Bytes that compaction has written to the devices",
            ),
            audits: counter("audits", "Audits of a message"),
            uncertain_audits: counter("uncertain_audits", "Audits that could not vouch for their message"),
            audit_queries: counter("audit_queries", "Records that audits read"),
            audit_failures: counter("audit_failures", "Records that audits found bad"),
            registry,
        }
    }

    /// `route` is a template such as `/v1/messages/{id}`, and `method` a standard one.
    pub fn note_request(&self, method: &str, route: &str, status: u16, duration: Duration) {
        let labels =
            [("method", method.to_owned()), ("route", route.to_owned()), ("status", status.to_string())];
        self.latency.get_or_create(&labels).observe(duration.as_secs_f64());
    }

    pub(in crate::service) fn note_local_read(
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

    pub(in crate::service) fn note_traffic(&self, traffic: Traffic) {
        self.storage_requests.inc_by(traffic.requests);
        self.storage_bytes.inc_by(traffic.bytes);
    }

    pub(in crate::service) fn note_repair(&self, symbols: u64) {
        self.repairs.inc();
        self.repaired_symbols.inc_by(symbols);
    }
}

/// The values of the moment, which join the running metrics in one answer.
pub(in crate::service) struct Snapshot(Registry);

impl Snapshot {
    pub fn new() -> Self {
        Self(Registry::with_prefix("tannery"))
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        registered(&mut self.0, name, help, Gauge::<i64>::default()).set(value.into() as i64);
    }

    pub fn devices(&mut self, devices: &Devices) {
        let health = devices.health();
        type Holds = fn(&DeviceHealth) -> bool;
        let states: [(_, _, Holds); 7] = [
            ("device_online", "Whether a device is online", DeviceHealth::is_online),
            ("device_absent", "Whether it is really offline, and not drained", |health| {
                health.absence.is_some() && health.duty != Duty::Drained
            }),
            ("device_simulated", "Whether a fault of it is simulated", |health| {
                health.simulation != Simulation::default()
            }),
            ("device_drained", "Whether it may be unplugged", |health| health.duty == Duty::Drained),
            ("device_writable", "Whether it takes writes", DeviceHealth::is_writable),
            ("device_slow", "Whether requests go on without it", |health| health.is_slow),
            ("device_lying", "Whether it was recently caught lying", |health| health.is_distrusted),
        ];
        let device = |number: usize| ("device", number.to_string());
        type Size = fn(Space) -> u64;
        let sizes: [(_, _, Size); 2] = [
            ("device_free_bytes", "Free space on its file system", |space| space.free),
            ("device_used_bytes", "Used space on its file system", |space| {
                space.total.saturating_sub(space.free)
            }),
        ];
        for (name, help, size) in sizes {
            let family = registered(&mut self.0, name, help, Family::<Labels<1>, Gauge>::default());
            for (number, space) in
                health.iter().enumerate().filter_map(|(number, health)| Some((number, health.space?)))
            {
                family.get_or_create(&[device(number)]).set(size(space) as i64);
            }
        }
        for (name, help, holds) in states {
            let family = registered(&mut self.0, name, help, Family::<Labels<1>, Gauge>::default());
            for (number, health) in health.iter().enumerate() {
                family.get_or_create(&[device(number)]).set(holds(health).into());
            }
        }
        let errors = registered(
            &mut self.0,
            "device_errors",
            "Shards that a device failed to read, check or write, and symbols that it lied about",
            Family::<Labels<2>, Counter>::default(),
        );
        for number in 0..health.len() {
            for (failure, kind) in Failure::NAMED {
                errors
                    .get_or_create(&[device(number), ("kind", kind.into())])
                    .inc_by(devices.failures(number).get(failure));
            }
        }
    }

    /// Each bucket's objects, bytes and quota, by its name.
    pub fn buckets(&mut self, sizes: &BTreeMap<String, [Option<u64>; 3]>, running: &Metrics) {
        let gauges = [
            ("bucket_objects", "Objects and old versions in a bucket"),
            ("bucket_used_bytes", "What counts against a bucket's quota"),
            ("bucket_quota_bytes", "A bucket's quota, if it has one"),
        ];
        for (index, (name, help)) in gauges.into_iter().enumerate() {
            let family = registered(&mut self.0, name, help, Family::<Labels<1>, Gauge>::default());
            for (bucket, size) in sizes.iter().filter_map(|(bucket, sizes)| Some((bucket, sizes[index]?))) {
                family.get_or_create(&[("bucket", bucket.clone())]).set(size.min(i64::MAX as u64) as i64);
            }
        }
        let family = Family::<Labels<3>, Counter>::default();
        let requests = registered(&mut self.0, "bucket_requests", "S3 requests for a bucket", family);
        for (bucket, counts) in running.bucket_requests.of_those(|bucket| sizes.contains_key(bucket)) {
            for count in counts {
                let labels = [
                    ("bucket", bucket.clone()),
                    ("operation", count.operation),
                    ("status", count.status.to_string()),
                ];
                requests.get_or_create(&labels).inc_by(count.requests);
            }
        }
    }

    /// All metrics as OpenMetrics text.
    pub fn render(self, running: &Metrics) -> String {
        let mut text = String::new();
        let written = encode_registry(&mut text, &running.registry).and(encode_registry(&mut text, &self.0));
        written.and(encode_eof(&mut text)).expect("writing to a string cannot fail");
        text
    }
}
