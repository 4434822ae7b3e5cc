//! The log, and the events of `rbridge monitor`, which are the same messages at a level of its own.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Map, Value, json};
use tracing::callsite::{self, Identifier};
use tracing::field::{Field, Visit};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::{Level, Log, LogFormat, LogSource};
use crate::socket::{Item, Sink};

/// One statement in the code may log this often in this time, so that no packet can fill a disk.
const LIMIT: (u64, Duration) = (100, Duration::from_secs(60));

struct Monitor {
    level: Level,
    sources: Vec<LogSource>,
    sink: Sink,
}

impl Monitor {
    fn wants(&self, level: Level, source: LogSource) -> bool {
        level <= self.level && (self.sources.is_empty() || self.sources.contains(&source))
    }
}

#[derive(Default)]
struct State {
    config: Log,
    monitors: Vec<Monitor>,
    /// By statement: when its period began, and how often it has run since.
    periods: HashMap<Identifier, (Instant, u64)>,
}

fn state() -> MutexGuard<'static, State> {
    static STATE: LazyLock<Mutex<State>> = LazyLock::new(Mutex::default);
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn start(config: Log) {
    state().config = config;
    tracing_subscriber::registry().with(Logger).init();
}

pub fn configure(config: Log) {
    state().config = config;
    callsite::rebuild_interest_cache();
}

pub fn monitor(level: Level, sources: Vec<LogSource>, sink: Sink) {
    state().monitors.push(Monitor { level, sources, sink });
    callsite::rebuild_interest_cache();
}

/// Removes the monitors whose clients have left, so that the statements that only they wanted cost nothing.
pub fn forget_departed_monitors() {
    if state().monitors.extract_if(.., |it| !it.sink.is_open()).count() > 0 {
        callsite::rebuild_interest_cache();
    }
}

/// An event as text, on one line.
pub fn line(event: &Value) -> String {
    let word = |field: &str| event[field].as_str().unwrap_or_default();
    let mut line =
        format!("{} {:>5} {}: ", word("time"), word("level").to_uppercase(), word("source"));
    for c in word("message").chars() {
        if c.is_control() { line.extend(c.escape_default()) } else { line.push(c) }
    }
    line
}

/// A time in the form of RFC 3339.
pub fn timestamp(at: SystemTime) -> String {
    humantime::format_rfc3339_micros(at).to_string()
}

fn classify(metadata: &Metadata<'_>) -> Option<(Level, LogSource)> {
    let level = match *metadata.level() {
        tracing::Level::ERROR => Level::Error,
        tracing::Level::WARN => Level::Warn,
        tracing::Level::INFO => Level::Info,
        _ => Level::Debug,
    };
    // The innermost module that is known decides.
    let source = metadata.target().rsplit("::").find_map(|module| match module {
        "ports" | "stations" | "nl80211" | "rbridge_dataplane" => Some(LogSource::Ports),
        "wmrp" => Some(LogSource::Wmrp),
        "mld" | "multicast" => Some(LogSource::Mld),
        "rbridge_control" | "rbridge_runtime" => Some(LogSource::Router),
        "rbridge" => Some(LogSource::Daemon),
        _ => LogSource::of_protocol(module),
    });
    Some((level, source?))
}

struct Logger;

impl<S: Subscriber> Layer<S> for Logger {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let state = state();
        let wanted = classify(metadata).is_some_and(|(level, source)| {
            level <= state.config.level_of(source)
                || state.monitors.iter().any(|it| it.wants(level, source))
        });
        if wanted { Interest::always() } else { Interest::never() }
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let Some((level, source)) = classify(event.metadata()) else { return };
        let mut fields = Fields(Map::from_iter([
            ("time".into(), json!(timestamp(SystemTime::now()))),
            ("level".into(), json!(level)),
            ("source".into(), json!(source)),
        ]));
        event.record(&mut fields);
        let mut record = Value::Object(fields.0);
        let mut state = state();
        for monitor in state.monitors.iter().filter(|it| it.wants(level, source)) {
            monitor.sink.send(Item::Event(record.clone()));
        }
        if level > state.config.level_of(source) {
            return;
        }
        let now = Instant::now();
        let period = state.periods.entry(event.metadata().callsite()).or_insert((now, 0));
        let Some(remark) = take_turn(period, now) else { return };
        if let Value::String(message) = &mut record["message"] {
            *message += &remark;
        }
        let text =
            if state.config.format == LogFormat::Json { record.to_string() } else { line(&record) };
        drop(state);
        // There is nowhere to say that the log has failed.
        let _ = io::stderr().write_all((text + "\n").as_bytes());
    }
}

/// `None` if the message is to be left out. Otherwise, what to add to it.
fn take_turn((began, count): &mut (Instant, u64), now: Instant) -> Option<String> {
    let mut remark = String::new();
    if now >= *began + LIMIT.1 {
        if *count > LIMIT.0 {
            let _ = write!(remark, " ({} like this were left out)", *count - LIMIT.0);
        }
        (*began, *count) = (now, 0);
    }
    *count += 1;
    if *count == LIMIT.0 {
        let _ = write!(
            remark,
            " (more like this will be left out for {} s)",
            (*began + LIMIT.1 - now).as_secs()
        );
    }
    (*count <= LIMIT.0).then_some(remark)
}

struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), json!(value));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), json!(value));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_left_out_is_counted_in_the_next_period() {
        let start = Instant::now();
        let mut period = (start, 0);
        let remarks: Vec<String> = (0..250).filter_map(|_| take_turn(&mut period, start)).collect();
        assert_eq!(
            (remarks.len(), &*remarks[0], &*remarks[99]),
            (100, "", " (more like this will be left out for 60 s)")
        );
        assert_eq!(
            take_turn(&mut period, start + LIMIT.1).unwrap(),
            " (150 like this were left out)"
        );
    }

    #[test]
    fn a_message_cannot_forge_a_line() {
        let event =
            json!({"time": "t", "level": "warn", "source": "wmrp", "message": "a\nb\u{1b}"});
        assert_eq!(line(&event), "t  WARN wmrp: a\\nb\\u{1b}");
    }
}
