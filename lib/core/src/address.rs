use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{Error, Result, Span, excerpt};

/// Escaping all but these keeps a segment intact in a URL, a CoRE link and an MQTT topic.
const ESCAPED_IN_QUERY: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b':');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED_IN_QUERY.remove(b'=').remove(b'$');

/// An address as decoded segments. Only the provider gives them meaning.
///
/// Its text form is percent-encoded and starts with a slash. Trailing slashes change nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Path(Vec<String>);

impl Path {
    pub fn new(segments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let mut segments: Vec<String> = segments.into_iter().map(Into::into).collect();
        while segments.pop_if(|last| last.is_empty()).is_some() {}
        Self(segments)
    }

    pub fn segments(&self) -> &[String] {
        &self.0
    }

    pub fn join(&self, segment: impl Into<String>) -> Self {
        Self::new(self.0.iter().cloned().chain([segment.into()]))
    }

    /// The path above this one and the last segment; `None` at the root.
    pub fn split_last(&self) -> Option<(Self, &str)> {
        self.0.split_last().map(|(last, above)| (Self(above.to_vec()), last.as_str()))
    }

    /// Compares whole segments: `/a/b` starts with `/a`, and `/ab` does not.
    pub fn starts_with(&self, prefix: &Path) -> bool {
        self.0.starts_with(&prefix.0)
    }
}

impl FromStr for Path {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let segments = text.strip_prefix('/').unwrap_or(text).split('/');
        Ok(Self::new(segments.map(decode).collect::<Result<Vec<_>>>()?))
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("/");
        }
        self.0
            .iter()
            .try_for_each(|segment| write!(f, "/{}", utf8_percent_encode(segment, ESCAPED_IN_PATH)))
    }
}

/// Decoded query parameters, in order. A `+` is a plus sign, so that time zones survive.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Query(pub Vec<(String, String)>);

impl Query {
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| name == key).map(|(_, value)| value.as_str())
    }

    pub fn take(&mut self, key: &str) -> Option<String> {
        let index = self.0.iter().position(|(name, _)| name == key)?;
        Some(self.0.remove(index).1)
    }

    /// Takes out a length of time, given in milliseconds or as `2s`.
    pub fn take_span(&mut self, key: &str) -> Result<Option<Duration>> {
        let read = |text: String| match text.parse::<u32>() {
            Ok(milliseconds) => Ok(Duration::from_millis(milliseconds.into())),
            Err(_) => text.parse::<Span>().map(|span| span.0).map_err(|error| error.at(key)),
        };
        self.take(key).map(read).transpose()
    }

    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.take(key);
        self.0.push((key.to_owned(), value.to_string()));
        self
    }

    /// Refuses any parameter outside `known`, since a misspelt one would be ignored silently.
    pub fn expect_only(&self, known: &[&str]) -> Result<()> {
        for (index, (name, _)) in self.0.iter().enumerate() {
            let fault = if known.is_empty() {
                "is unknown; this request takes none".to_owned()
            } else if !known.contains(&name.as_str()) {
                format!("is unknown; this request takes {}", known.join(", "))
            } else if self.0[..index].iter().any(|(earlier, _)| earlier == name) {
                "is given twice".to_owned()
            } else {
                continue;
            };
            return Err(Error::invalid(format!("the query parameter {} {fault}", excerpt(name))));
        }
        Ok(())
    }

    /// Splits a link such as `/2/Pump?limit=10` into its path and query.
    pub fn split(link: &str) -> Result<(Path, Query)> {
        let (path, query) = link.split_once('?').unwrap_or((link, ""));
        Ok((path.parse()?, query.parse()?))
    }
}

impl FromStr for Query {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let pairs = text.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            // The value stays out of the message: it may be a token.
            let unreadable = |_| {
                Error::invalid(format!("the query parameter {} is badly encoded", excerpt(key)))
            };
            Ok((decode(key)?, decode(value).map_err(unreadable)?))
        });
        pairs.collect::<Result<_>>().map(Self)
    }
}

/// A query is written with its leading `?`, or as nothing when empty.
impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (key, value)) in self.0.iter().enumerate() {
            let [key, value] = [key, value].map(|text| utf8_percent_encode(text, ESCAPED_IN_QUERY));
            write!(f, "{}{key}={value}", if index == 0 { '?' } else { '&' })?;
        }
        Ok(())
    }
}

fn decode(text: &str) -> Result<String> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err(Error::invalid(format!(
            "{} has a % that starts no escape; write a percent sign as %25",
            excerpt(text)
        )));
    }
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned()),
        Err(_) => Err(Error::invalid(format!("{} does not decode to UTF-8", excerpt(text)))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_segment_survives_the_text_form() {
        let path = Path::new(["3", r#""DB1"."Temp"[2]"#, "a/b;c:%d é+#?"]);
        let text = path.to_string();
        assert_eq!(text, "/3/%22DB1%22.%22Temp%22%5B2%5D/a%2Fb%3Bc:%25d%20%C3%A9%2B%23%3F");
        assert_eq!(text.parse::<Path>().unwrap(), path);
    }

    #[test]
    fn a_trailing_slash_changes_nothing() {
        assert_eq!("/2/A/".parse::<Path>().unwrap(), Path::new(["2", "A"]));
        assert_eq!("/2//A///".parse::<Path>().unwrap(), Path::new(["2", "", "A"]));
        assert_eq!("//".parse::<Path>().unwrap(), Path::default());
        assert_eq!("/".parse::<Path>().unwrap(), Path::default());
        assert_eq!("".parse::<Path>().unwrap(), Path::default());
    }

    #[test]
    fn broken_escapes_are_refused() {
        for text in ["/100%", "/%zz", "/%f", "/%ff"] {
            assert!(text.parse::<Path>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_query_keeps_plus_signs_and_names_unknown_parameters() {
        let query: Query = "from=2026-01-01T00:00:00+02:00&limit=5".parse().unwrap();
        assert_eq!(query.get("from"), Some("2026-01-01T00:00:00+02:00"));
        assert_eq!(query.to_string(), "?from=2026-01-01T00:00:00%2B02:00&limit=5");
        assert!(query.expect_only(&["from"]).unwrap_err().detail.contains("\"limit\""));
        assert!("a=1&a=2".parse::<Query>().unwrap().expect_only(&["a"]).is_err());
    }
}
