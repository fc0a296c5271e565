//! The quality of a value, and the precise reason for a refusal.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quality {
    Good,
    Uncertain,
    Bad,
}

impl Quality {
    /// The quality that a status's name starts with, such as `Bad` in `BadNoMatch`.
    pub fn of_name(status: &str) -> Option<Self> {
        [("Good", Self::Good), ("Uncertain", Self::Uncertain), ("Bad", Self::Bad)]
            .into_iter()
            .find_map(|(prefix, quality)| status.starts_with(prefix).then_some(quality))
    }
}

/// How far a value can be trusted, and why. The names and numbers are OPC UA's, which the public
/// contract uses for every provider.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub code: u32,
    pub name: Cow<'static, str>,
}

macro_rules! statuses {
    ($($(#[$doc:meta])* $constant:ident = $code:literal $name:literal,)*) => {
        impl Status {
            $($(#[$doc])* pub const $constant: Self = Self { code: $code, name: Cow::Borrowed($name) };)*

            /// Returns the constant that has this name, if there is one.
            pub fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$constant),)*
                    _ => None,
                }
            }
        }
    };
}

statuses! {
    GOOD = 0 "Good",
    /// The change was accepted, and the device has not confirmed it yet.
    ACCEPTED = 0x002E_0000 "GoodCompletesAsynchronously",
    /// No more precise reason is known.
    BAD = 0x8000_0000 "Bad",
    /// The provider is out of reach.
    NO_COMMUNICATION = 0x8031_0000 "BadNoCommunication",
    /// There is nothing at this address any more.
    GONE = 0x8034_0000 "BadNodeIdUnknown",
    UNDECODABLE = 0x8007_0000 "BadDecodingError",
    DENIED = 0x801F_0000 "BadUserAccessDenied",
    MISMATCH = 0x8074_0000 "BadTypeMismatch",
    /// The address is known, and there is no value at present.
    NO_VALUE = 0x8032_0000 "BadWaitingForInitialData",
    DEVICE_FAILURE = 0x808B_0000 "BadDeviceFailure",
    NOT_WRITABLE = 0x803B_0000 "BadNotWritable",
    NOT_IMPLEMENTED = 0x8040_0000 "BadNotImplemented",
    /// The node has no child with this name.
    NO_MATCH = 0x806F_0000 "BadNoMatch",
    /// The node that was called is not a method.
    METHOD_INVALID = 0x8075_0000 "BadMethodInvalid",
}

impl Status {
    /// The quality of a value that could not be read for this reason.
    pub fn of(error: &Error) -> Self {
        match error.kind {
            kind if kind.is_outage() => Self::NO_COMMUNICATION,
            ErrorKind::NotFound => Self::GONE,
            ErrorKind::Denied | ErrorKind::Unauthenticated => Self::DENIED,
            _ => Self::DEVICE_FAILURE,
        }
    }

    pub fn quality(&self) -> Quality {
        match self.code >> 30 {
            0 => Quality::Good,
            1 => Quality::Uncertain,
            _ => Quality::Bad,
        }
    }
}

impl Error {
    /// Puts the status's name in [`Error::native`].
    pub fn with_status(self, status: Status) -> Self {
        self.with_native(status.name)
    }

    /// The status that [`Error::native`] names, if it is one of the constants of [`Status`].
    pub fn status(&self) -> Option<Status> {
        self.native.as_deref().and_then(Status::named)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_travels_in_an_error_by_its_name() {
        let error = Error::invalid("no").with_status(Status::NOT_WRITABLE);
        assert_eq!(error.to_string(), "no (BadNotWritable)");
        assert_eq!(error.status(), Some(Status::NOT_WRITABLE));
        assert_eq!(error.with_native("4.05").status(), None);
    }

    #[test]
    fn the_name_and_the_code_give_the_same_quality() {
        for status in [Status::GOOD, Status::ACCEPTED, Status::BAD, Status::NO_MATCH] {
            assert_eq!(Quality::of_name(&status.name), Some(status.quality()));
        }
        assert_eq!(Quality::of_name("Reset"), None);
    }

    #[test]
    fn an_outage_shows_as_no_communication_and_a_refusal_does_not() {
        assert_eq!(Status::of(&ErrorKind::Timeout.because("")), Status::NO_COMMUNICATION);
        assert_eq!(Status::of(&ErrorKind::Failed.because("")), Status::DEVICE_FAILURE);
    }
}
