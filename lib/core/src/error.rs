use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Relayed;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in terms that each face maps to its own codes with one table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ErrorKind {
    /// A bad address, value or setting.
    Invalid,
    /// The token is missing or wrong.
    Unauthenticated,
    /// The session or the device forbids this.
    Denied,
    NotFound,
    /// The provider has no such operation at this address.
    Unsupported,
    /// The answer cannot be put into a media type that the consumer accepts.
    NotAcceptable,
    /// It exists already, or the device is in the wrong state.
    Conflict,
    TooLarge,
    UnsupportedMedia,
    /// A bounded queue or table is full. Nothing was done.
    Overloaded,
    /// The provider is down. Nothing was done.
    Unavailable,
    /// A request that changes nothing was not answered in time.
    Timeout,
    /// A change was sent and no answer came: it may or may not have happened.
    Unconfirmed,
    /// The provider answered with a fault of its own.
    Failed,
    /// A fault of the hub.
    Internal,
}

impl ErrorKind {
    /// An error of this kind; `detail` names the cause and, if possible, the fix.
    pub fn because(self, detail: impl Into<String>) -> Error {
        Error {
            kind: self,
            detail: detail.into(),
            native: None,
            failures: Vec::new(),
            relayed: None,
        }
    }

    /// The kind that a device means by one of HTTP's numbers.
    pub fn of_status(status: u16, is_change: bool) -> Self {
        match status {
            // The device refused the hub's credentials, so another token from the consumer would
            // not help.
            401 | 403 | 407 => Self::Denied,
            404 | 410 => Self::NotFound,
            405 | 501 => Self::Unsupported,
            406 => Self::NotAcceptable,
            409 | 412 => Self::Conflict,
            413 => Self::TooLarge,
            415 => Self::UnsupportedMedia,
            429 => Self::Overloaded,
            400..=499 => Self::Invalid,
            503 => Self::Unavailable,
            504 if is_change => Self::Unconfirmed,
            504 => Self::Timeout,
            _ => Self::Failed,
        }
    }

    /// Whether the provider could not be asked, as opposed to having answered.
    pub fn is_outage(self) -> bool {
        matches!(self, Self::Unavailable | Self::Timeout | Self::Overloaded)
    }

    /// The stable name used in error bodies, logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::Unauthenticated => "unauthenticated",
            Self::Denied => "denied",
            Self::NotFound => "notFound",
            Self::Unsupported => "unsupported",
            Self::NotAcceptable => "notAcceptable",
            Self::Conflict => "conflict",
            Self::TooLarge => "tooLarge",
            Self::UnsupportedMedia => "unsupportedMedia",
            Self::Overloaded => "overloaded",
            Self::Unavailable => "unavailable",
            Self::Timeout => "timeout",
            Self::Unconfirmed => "unconfirmed",
            Self::Failed => "failed",
            Self::Internal => "internal",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Error {
    pub kind: ErrorKind,
    pub detail: String,
    /// The status in the provider's own protocol, such as `BadNodeIdUnknown`.
    pub native: Option<Cow<'static, str>>,
    /// When a request failed in part, the parts that failed. The others were done.
    pub failures: Vec<Failure>,
    pub relayed: Option<Box<Relayed>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    /// The part's position in the request, from zero.
    pub index: usize,
    pub name: String,
    pub error: Error,
}

impl Error {
    pub fn invalid(detail: impl Into<String>) -> Self {
        ErrorKind::Invalid.because(detail)
    }

    pub fn cannot_listen(address: std::net::SocketAddr, fault: &std::io::Error) -> Self {
        match fault.kind() {
            std::io::ErrorKind::AddrInUse => ErrorKind::Conflict
                .because(format!("cannot listen on {address}: the port is already in use")),
            _ => Self::invalid(format!("cannot listen on {address}: {fault}")),
        }
    }

    /// The hub is stopping and did nothing. A face that can should leave the request with its
    /// sender.
    pub fn shutdown() -> Self {
        ErrorKind::Unavailable.because("the hub is shutting down")
    }

    /// Like [`Self::shutdown`], for a hub that is not, or no longer, the one to act.
    pub fn handover() -> Self {
        ErrorKind::Unavailable.because("the session is moving between hubs")
    }

    /// Like [`Self::shutdown`], for a session that is about to start again with other settings.
    pub fn replacement() -> Self {
        ErrorKind::Unavailable.because("the session is being replaced")
    }

    /// The answer of a spoke that cannot check its settings without using them.
    pub fn unchecked() -> Self {
        ErrorKind::Unsupported.because("these settings are checked only when a session starts")
    }

    pub fn is_shutdown(&self) -> bool {
        *self == Self::shutdown() || *self == Self::handover() || *self == Self::replacement()
    }

    /// How long the provider asked to be left alone, up to an hour.
    pub fn retry_after(&self) -> Option<Duration> {
        Some(self.relayed.as_ref()?.retry_after?.min(Duration::from_secs(3600)))
    }

    pub fn with_native(mut self, status: impl Into<Cow<'static, str>>) -> Self {
        self.native = Some(status.into());
        self
    }

    /// Says where the error happened: `place: detail`.
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        self.detail = format!("{place}: {}", self.detail);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.native {
            Some(native) => write!(f, "{} ({native})", self.detail),
            None => f.write_str(&self.detail),
        }
    }
}

impl std::error::Error for Error {}

/// Quotes outside text for a message: short, and with its control characters escaped.
pub fn excerpt(text: &str) -> String {
    const MAX_CHARS: usize = 80;
    let text = crate::redact::url_parts(text);
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
