//! The recent events that an operator should know of, picked from the log.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::Serialize;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;
use utoipa::ToSchema;

const MAX_EVENTS: usize = 200;
const MAX_TEXT_BYTES: usize = 1024;

/// An event that recurs within this time is counted, so that a flood of one kind does not push out the rest.
const REPEAT_WINDOW: Duration = Duration::from_secs(600);

/// The details that make two events with the same words different ones.
const SUBJECTS: [&str; 3] = ["device", "location", "task"];

/// These log no request, so even their remarks are kept.
const NOTABLE_MODULES: [&str; 3] = ["tannery::device", "tannery::service", "tannery::catalog"];

/// A process has one log, and so one list.
static RECENT: Mutex<VecDeque<(Instant, Event)>> = Mutex::new(VecDeque::new());

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Info,
    Warning,
    Error,
}

/// Something that happened on this front end.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Event {
    /// When it last happened, in RFC 3339 form.
    time: String,
    level: Severity,
    message: String,
    /// Such as `device` and `cause`, from the last time.
    details: BTreeMap<String, String>,
    /// How often it happened, with less than ten minutes in between.
    count: u64,
}

/// The last 200 events since this front end started, newest first.
#[derive(Debug, Serialize, ToSchema)]
pub struct EventList {
    events: Vec<Event>,
}

impl EventList {
    pub fn recent() -> Self {
        Self { events: RECENT.lock().iter().map(|(_, event)| event.clone()).collect() }
    }

    /// The part of the log that fills the list, whatever the setting `log` says.
    pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>() -> impl Layer<S> {
        Recorder.with_filter(filter_fn(is_notable).with_max_level_hint(LevelFilter::INFO))
    }
}

/// Other crates are left out, since some quote requests and passwords.
fn is_notable(source: &Metadata<'_>) -> bool {
    let (target, level) = (source.target(), *source.level());
    let is_remark = level == Level::INFO && NOTABLE_MODULES.iter().any(|module| target.starts_with(module));
    source.is_event() && (is_remark || level <= Level::WARN && target.starts_with("tannery::"))
}

struct Recorder;

impl<S: Subscriber> Layer<S> for Recorder {
    fn on_event(&self, logged: &tracing::Event<'_>, _: Context<'_, S>) {
        let mut event = Event {
            time: humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH))
                .to_string(),
            level: match *logged.metadata().level() {
                Level::ERROR => Severity::Error,
                Level::WARN => Severity::Warning,
                _ => Severity::Info,
            },
            message: String::new(),
            details: BTreeMap::new(),
            count: 1,
        };
        logged.record(&mut event);
        let mut recent = RECENT.lock();
        let earlier =
            recent.iter().position(|(at, other)| event.repeats(other) && at.elapsed() < REPEAT_WINDOW);
        event.count += earlier.and_then(|index| recent.remove(index)).map_or(0, |(_, other)| other.count);
        recent.truncate(MAX_EVENTS - 1);
        recent.push_front((Instant::now(), event));
    }
}

impl Event {
    fn repeats(&self, other: &Self) -> bool {
        self.message == other.message
            && SUBJECTS.iter().all(|&subject| self.details.get(subject) == other.details.get(subject))
    }
}

impl Visit for Event {
    fn record_str(&mut self, field: &Field, text: &str) {
        let text = text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned();
        match field.name() {
            "message" => self.message = text,
            name => _ = self.details.insert(name.into(), text),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
