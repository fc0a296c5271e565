use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use subtle::ConstantTimeEq;

use crate::{Error, Result, excerpt, without_value};

/// One side of a session as the orchestrator wrote it, without its `protocol`.
pub type Settings = serde_json::Map<String, serde_json::Value>;

/// Reads settings into a type. An error names the key at fault, and quotes no secret.
pub fn parse_settings<T: DeserializeOwned>(settings: &Settings) -> Result<T> {
    serde_path_to_error::deserialize(settings).map_err(|fault| {
        let error = Error::invalid(without_value(&fault.inner().to_string()));
        // An unknown key may have run together with its value.
        let path = fault.path().to_string();
        let path = path.split_inclusive([':', '=']).next().unwrap_or_default();
        if fault.path().iter().len() == 0 { error } else { error.at(path) }
    })
}

/// Text that must not reach an answer or a log. Comparing takes the same time wherever two differ.
#[derive(Clone, Eq, Serialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_bytes().ct_eq(other.0.as_bytes()).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Serde's own message would quote the value.
        String::deserialize(deserializer)
            .map(Self)
            .map_err(|_| D::Error::custom("must be a string"))
    }
}

/// A length of time above zero, written as `250ms`, `10m` or `1h 30m`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const MAX_SPAN: Duration = Duration::from_secs(10 * 366 * 24 * 3600);
        match humantime::parse_duration(text) {
            Ok(span) if !span.is_zero() && span <= MAX_SPAN => Ok(Self(span)),
            _ => Err(Error::invalid(format!(
                "{} is not a time span above zero and up to ten years, such as 250ms, 30s or 10m",
                excerpt(text)
            ))),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

/// Where a spoke connects to.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Target {
    pub scheme: String,
    /// A name in lower case or an IP address, without brackets.
    pub host: String,
    pub port: u16,
    /// The URL's path, still encoded.
    pub path: String,
}

impl Target {
    /// Reads a URL with one of the given schemes, each paired with its default port.
    ///
    /// Errors do not quote the URL, which may hold a password.
    pub fn parse(text: &str, schemes: &[(&str, u16)]) -> Result<Self> {
        let refuse = |fault: &dyn fmt::Display| {
            let forms: Vec<_> =
                schemes.iter().map(|(s, port)| format!("{s}://host:{port}")).collect();
            Error::invalid(format!("{fault}; write it as {}", forms.join(" or ")))
        };
        let url = url::Url::parse(text).map_err(|fault| refuse(&format!("not a URL ({fault})")))?;
        let Some((scheme, default_port)) = schemes.iter().find(|(s, _)| *s == url.scheme()) else {
            return Err(refuse(&"the URL has the wrong scheme"));
        };
        if !url.username().is_empty() || url.password().is_some() {
            return Err(refuse(&"credentials go in \"username\" and \"password\", not in the URL"));
        }
        if url.query().is_some() || url.fragment().is_some() {
            return Err(refuse(&"the URL takes no query or fragment"));
        }
        let host = url.host_str().filter(|host| !host.is_empty());
        let host = host.ok_or_else(|| refuse(&"the URL names no host"))?;
        Ok(Self {
            scheme: (*scheme).to_owned(),
            host: host.trim_matches(['[', ']']).to_ascii_lowercase(),
            port: url.port().unwrap_or(*default_port),
            path: url.path().to_owned(),
        })
    }

    /// `host:port`, with brackets around an IPv6 address.
    pub fn authority(&self) -> String {
        if self.host.contains(':') {
            format!("[{}]:{}", self.host, self.port)
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.authority(), self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCHEMES: &[(&str, u16)] = &[("demo", 7)];

    #[test]
    fn targets_are_normalised() {
        assert_eq!(Target::parse("DEMO://PLC/a", SCHEMES).unwrap().to_string(), "demo://plc:7/a");
        assert_eq!(Target::parse("demo://[::1]:9", SCHEMES).unwrap().host, "::1");
    }

    #[test]
    fn no_error_quotes_a_secret() {
        for url in ["demo://me:hunter2@plc", "other://me:hunter2@plc", "demo://plc?key=hunter2"] {
            assert!(!Target::parse(url, SCHEMES).unwrap_err().detail.contains("hunter2"));
        }
        let error = serde_json::from_str::<Secret>("987654").unwrap_err();
        assert!(!error.to_string().contains("987654"));
    }
}
