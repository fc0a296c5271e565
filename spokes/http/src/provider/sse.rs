//! The event stream format of the HTML standard, and what its events mean for a resource.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::Url;
use spokewise_core::{Opaque, Reading, Status, Value};
use spokewise_payload::{Format, fields, json};
use tokio::time::Instant;

const KEEP_ALIVES: &[&str] = &["ping", "heartbeat", "keepalive", "keep-alive"];
const FAULTS: &[&str] = &["error", "fault", "failure", "exception", "end"];
/// These names say nothing about which variable is meant.
const GENERAL: &[&str] = &["", "message", "update", "state", "data", "change", "value"];
/// These are never the resource's value, even if no other event has come yet.
const REMARKS: &[&str] = &["log", "debug", "info", "warning"];
const MAX_NAME: usize = 256;
const MAX_STREAMS: usize = 10_000;
/// A stream that nobody has tried for this long starts afresh, so that old events are not replayed.
const RESUME_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub struct Event {
    name: String,
    data: Bytes,
}

/// What lasts from one connection of a stream to the next.
#[derive(Default)]
pub struct Progress {
    pub last_id: Vec<u8>,
    /// The pause that the device wants before the next connection.
    pub retry: Option<Duration>,
    first_name: Option<String>,
    has_several_names: bool,
}

impl Progress {
    /// Returns `None` for an event that says nothing.
    pub fn reading(&mut self, Event { name, data }: Event) -> Option<Reading> {
        let is_in = |names: &[&str]| names.iter().any(|known| known.eq_ignore_ascii_case(&name));
        if is_in(KEEP_ALIVES) {
            return None;
        }
        if is_in(FAULTS) {
            return Some(Reading::empty(Status::DEVICE_FAILURE));
        }
        let payload = Opaque { bytes: data, media_type: None };
        if !is_in(REMARKS) {
            self.has_several_names |= *self.first_name.get_or_insert_with(|| name.clone()) != name;
            if is_in(GENERAL) || !self.has_several_names {
                return Some(fields::reading(payload));
            }
        }
        // Events of different names are different variables, so each becomes a field.
        let document = Value::Struct(vec![(name.into(), fields::content(&payload))]);
        let (bytes, media_type) = (json::encode(&document).into(), Some(Format::Json.media_type()));
        Some(fields::reading(Opaque { bytes, media_type }))
    }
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
        let stream = "event: log\ndata: up\n\nevent: state\ndata: 1\n\nevent: Error\ndata: 2\n\n";
        let expected = [r#"{"log":"up"}"#, "1", "BadDeviceFailure"];
        assert_eq!(told(stream, &mut Progress::default()), expected);
    }

    #[test]
    fn events_of_several_names_become_fields() {
        let stream = "event: t\ndata: 20\n\nevent: h\ndata: 61\n\nevent: t\ndata: 21.50\n\n";
        assert_eq!(told(stream, &mut Progress::default()), ["20", r#"{"h":61}"#, r#"{"t":21.50}"#]);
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
