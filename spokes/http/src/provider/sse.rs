//! The event stream format of the HTML standard, and what its events mean for a resource.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::Url;
use spokewise_core::{Opaque, Reading, Status, Value, excerpt};
use spokewise_payload::{Format, fields, json};
use tokio::time::Instant;

const KEEP_ALIVES: &[&str] = &["ping", "heartbeat", "keepalive", "keep-alive"];
const FAULTS: &[&str] = &["error", "fault", "failure", "exception", "end"];
/// These names say nothing about which variable is meant.
const GENERAL: &[&str] = &["", "message", "update", "state", "data", "change", "value"];
/// These are never the resource's value, even if no other event has come yet.
const REMARKS: &[&str] = &["log", "debug", "info", "warning"];
const MAX_NAME: usize = 256;
const MAX_KEPT: usize = 64;
const SHORT_DATA: usize = 1024;
const MAX_STREAMS: usize = 10_000;
/// A stream that nobody has tried for this long starts afresh, so that old events are not replayed.
const RESUME_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub struct Event {
    name: String,
    data: Bytes,
}

impl Event {
    fn is_in(&self, names: &[&str]) -> bool {
        names.iter().any(|known| known.eq_ignore_ascii_case(&self.name))
    }

    pub fn is_remark(&self) -> bool {
        self.is_in(REMARKS)
    }
}

/// What lasts from one connection of a stream to the next.
#[derive(Default)]
pub struct Progress {
    pub last_id: Vec<u8>,
    /// The pause that the device wants before the next connection.
    pub retry: Option<Duration>,
    /// The name of the events that give each member of the payload, or the whole of it.
    owners: HashMap<Option<String>, String>,
    /// Whether events of two names have given the same member, and so are different variables.
    has_clash: bool,
    /// The last short data of each name that is not a general one.
    latest: BTreeMap<String, Value>,
}

impl Progress {
    /// Returns `None` for an event that says nothing.
    pub fn reading(&mut self, event: Event) -> Option<Reading> {
        if event.is_in(KEEP_ALIVES) || event.is_remark() && !self.owners.is_empty() {
            return None;
        }
        if event.is_in(FAULTS) {
            return Some(Reading::empty(Status::DEVICE_FAILURE));
        }
        let (is_general, is_remark) = (event.is_in(GENERAL), event.is_remark());
        let (name, payload) = (event.name, Opaque { bytes: event.data, media_type: None });
        let (content, had_clash) = (fields::content(&payload), self.has_clash);
        if is_remark {
            return Some(as_fields([(name, content)]));
        }
        self.claim(if is_general { "" } else { &name }, &content);
        if is_general {
            return Some(fields::reading(payload));
        }
        self.latest.remove(&name);
        // The names that came before the clash have not been fields yet.
        let mut members = if had_clash { BTreeMap::new() } else { self.latest.clone() };
        if payload.bytes.len() <= SHORT_DATA && self.latest.len() < MAX_KEPT {
            self.latest.insert(name.clone(), content.clone());
        }
        members.insert(name, content);
        Some(if self.has_clash { as_fields(members) } else { fields::reading(payload) })
    }

    fn claim(&mut self, name: &str, content: &Value) {
        let members = match content {
            Value::Struct(members) => {
                members.iter().take(MAX_KEPT).map(|(key, _)| Some(excerpt(key))).collect()
            }
            _ => vec![None],
        };
        for member in members {
            match self.owners.get(&member) {
                Some(owner) => self.has_clash |= owner != name,
                None if self.owners.len() < MAX_KEPT => {
                    drop(self.owners.insert(member, name.to_owned()))
                }
                None => {}
            }
        }
    }

    /// Whether the events so far may be only some of several variables.
    pub fn may_have_more_names(&self) -> bool {
        !self.latest.is_empty()
    }

    /// All the fields so far, if the names are fields.
    pub fn summary(&self) -> Option<Reading> {
        (self.has_clash && self.may_have_more_names()).then(|| as_fields(self.latest.clone()))
    }
}

fn as_fields(members: impl IntoIterator<Item = (String, Value)>) -> Reading {
    let document =
        Value::Struct(members.into_iter().map(|(name, value)| (name.into(), value)).collect());
    let (bytes, media_type) = (json::encode(&document).into(), Some(Format::Json.media_type()));
    fields::reading(Opaque { bytes, media_type })
}

/// The progress of streams that broke, by their URLs.
#[derive(Clone, Default)]
pub struct Interrupted(Arc<Mutex<HashMap<Url, (Instant, Progress)>>>);

impl Interrupted {
    pub fn keep(&self, url: Url, progress: Progress) {
        let (now, mut all) = (Instant::now(), self.0.lock());
        if all.len() >= MAX_STREAMS {
            all.retain(|_, (until, _)| *until > now);
        }
        if all.len() < MAX_STREAMS {
            all.insert(url, (now + progress.retry.unwrap_or_default() + RESUME_TIME, progress));
        }
    }

    pub fn take(&self, url: &Url) -> Progress {
        let kept = self.0.lock().remove(url).filter(|(until, _)| *until > Instant::now());
        kept.map(|(_, progress)| progress).unwrap_or_default()
    }
}

#[derive(Default)]
pub struct Parser {
    line: Vec<u8>,
    data: Vec<u8>,
    name: String,
    id: Option<Vec<u8>>,
    follows_return: bool,
}

impl Parser {
    /// The bytes of the unfinished event.
    pub fn pending(&self) -> usize {
        self.line.len() + self.data.len()
    }

    /// Returns an event, if this byte completes one.
    pub fn push(&mut self, byte: u8, progress: &mut Progress) -> Option<Event> {
        if std::mem::replace(&mut self.follows_return, byte == b'\r') && byte == b'\n' {
            return None;
        }
        if !matches!(byte, b'\r' | b'\n') {
            self.line.push(byte);
            return None;
        }
        let line = std::mem::take(&mut self.line);
        if line.is_empty() {
            // An id counts only now, so that an event that breaks off is sent again.
            if let Some(id) = self.id.take() {
                progress.last_id = id;
            }
            let (name, mut data) = (std::mem::take(&mut self.name), std::mem::take(&mut self.data));
            return data.pop().map(|_| Event { name, data: data.into() });
        }
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        let mut parts = line.splitn(2, |byte| *byte == b':');
        let (field, value) = (parts.next()?, parts.next().unwrap_or_default());
        match (field, value.strip_prefix(b" ").unwrap_or(value)) {
            (b"data", value) => self.data.extend(value.iter().chain(b"\n")),
            (b"event", name) => {
                self.name = String::from_utf8_lossy(name).chars().take(MAX_NAME).collect();
            }
            (b"id", id) if id.len() <= 4096 && !id.contains(&0) => self.id = Some(id.to_vec()),
            (b"retry", digits) if digits.iter().all(u8::is_ascii_digit) => {
                let milliseconds = str::from_utf8(digits).ok()?.parse::<u32>().ok()?;
                progress.retry = Some(Duration::from_millis(milliseconds.into()));
            }
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn told(stream: &str, progress: &mut Progress) -> Vec<String> {
        let mut parser = Parser::default();
        let events: Vec<_> =
            stream.bytes().filter_map(|byte| parser.push(byte, progress)).collect();
        let shown = |reading: Reading| match reading.original {
            Some(payload) => String::from_utf8_lossy(&payload.bytes).into_owned(),
            None => reading.status.name.into_owned(),
        };
        events.into_iter().filter_map(|event| progress.reading(event)).map(shown).collect()
    }

    #[test]
    fn events_are_found_whatever_their_line_ends() {
        let stream = "\u{feff}data: 1\r\n\r\n: note\n\nevent: ping\ndata: x\n\nid: 7\rdata:a\rdata\rdata:  b\r\rdata: unfinished\n";
        assert_eq!(told(stream, &mut Progress::default()), ["1", "a\n\n b"]);
    }

    #[test]
    fn an_error_is_bad_quality_and_a_log_line_is_not_the_value() {
        let stream = "event: log\ndata: up\n\nevent: state\ndata: 1\n\nevent: log\ndata: on\n\nevent: Error\ndata: 2\n\n";
        let expected = [r#"{"log":"up"}"#, "1", "BadDeviceFailure"];
        assert_eq!(told(stream, &mut Progress::default()), expected);
    }

    #[test]
    fn events_of_several_names_become_fields() {
        let stream = "event: t\ndata: 20\n\nevent: h\ndata: 61\n\nevent: t\ndata: 21.50\n\n";
        assert_eq!(
            told(stream, &mut Progress::default()),
            ["20", r#"{"h":61,"t":20}"#, r#"{"t":21.50}"#]
        );
    }

    #[test]
    fn a_greeting_and_objects_with_different_members_stay_as_they_are() {
        let stream =
            "data: hello\n\nevent: air\ndata: {\"t\":1}\n\nevent: soil\ndata: {\"m\":2}\n\n";
        assert_eq!(told(stream, &mut Progress::default()), ["hello", r#"{"t":1}"#, r#"{"m":2}"#]);
    }

    #[test]
    fn the_id_of_an_event_that_broke_off_does_not_count() {
        let mut progress = Progress::default();
        told("retry: 250\nretry: -1\nid: 1\ndata: a\n\nid: 2\ndata: b\n", &mut progress);
        assert_eq!(
            (&*progress.last_id, progress.retry),
            (&b"1"[..], Some(Duration::from_millis(250)))
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_stream_that_was_given_up_is_not_resumed() {
        let (all, url) = (Interrupted::default(), "http://device/events".parse::<Url>().unwrap());
        for (pause, id) in [(RESUME_TIME / 2, &b"1"[..]), (RESUME_TIME, b"")] {
            all.keep(url.clone(), Progress { last_id: b"1".to_vec(), ..Progress::default() });
            tokio::time::sleep(pause).await;
            assert_eq!(all.take(&url).last_id, id);
        }
    }
}
