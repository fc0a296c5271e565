use std::borrow::Cow;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Bytes that pass through the hub untouched.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Opaque {
    pub bytes: Bytes,
    pub media_type: Option<MediaType>,
}

/// A media type as it was sent, parameters included.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MediaType(Cow<'static, str>);

impl MediaType {
    pub const fn from_static(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    pub fn new(text: impl Into<String>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The type without its parameters, in the sender's letter case.
    pub fn essence(&self) -> &str {
        self.0.split(';').next().unwrap_or_default().trim()
    }

    pub fn is(&self, essence: &str) -> bool {
        self.essence().eq_ignore_ascii_case(essence)
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.0.split(';').skip(1).find_map(|parameter| {
            let (key, value) = parameter.split_once('=')?;
            key.trim().eq_ignore_ascii_case(name).then(|| value.trim().trim_matches('"'))
        })
    }
}

impl fmt::Display for MediaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The media ranges that a consumer takes, as in HTTP's `Accept`. An empty list accepts any.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Accept(pub Vec<MediaType>);

impl Accept {
    pub fn parse(header: &str) -> Self {
        let ranges = header.split(',').map(str::trim).filter(|range| !range.is_empty());
        Self(ranges.map(MediaType::new).collect())
    }

    /// Returns the offer that the consumer prefers. In a tie, an offer that it named wins, then the
    /// first.
    pub fn choose<T: Copy>(&self, offers: &[T], essence: impl Fn(T) -> &'static str) -> Option<T> {
        if self.0.is_empty() {
            return offers.first().copied();
        }
        let accepted =
            offers.iter().filter_map(|offer| Some((self.preference(essence(*offer))?, *offer)));
        accepted.rev().max_by_key(|(preference, _)| *preference).map(|(_, offer)| offer)
    }

    /// The weight, in thousandths, and the precision of the most precise range that matches.
    fn preference(&self, essence: &str) -> Option<(u16, u8)> {
        let family = essence.split('/').next()?;
        let matches = self.0.iter().filter_map(|range| {
            let precision = match range.essence().strip_suffix("/*") {
                Some("*") => 0,
                Some(named) if named.eq_ignore_ascii_case(family) => 1,
                None if range.is(essence) => 2,
                _ => return None,
            };
            let weight = range.parameter("q").and_then(|q| q.parse::<f32>().ok()).unwrap_or(1.0);
            Some(((weight.clamp(0.0, 1.0) * 1000.0) as u16, precision))
        });
        matches.max_by_key(|(_, precision)| *precision).filter(|(weight, _)| *weight > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_and_precision_decide() {
        let offers = ["application/json", "application/xml", "text/plain"];
        for (header, chosen) in [
            ("", Some("application/json")),
            ("*/*", Some("application/json")),
            ("TEXT/*", Some("text/plain")),
            ("text/plain, */*", Some("text/plain")),
            ("application/json, text/plain, */*", Some("application/json")),
            ("application/json;q=0.2, application/xml;q=0.9", Some("application/xml")),
            ("*/*, application/json;q=0", Some("application/xml")),
            ("image/png", None),
        ] {
            assert_eq!(Accept::parse(header).choose(&offers, |offer| offer), chosen, "{header}");
        }
    }
}
