//! Why a service call failed, and whether the server may have carried it out anyway.

use opcua::types::StatusCode;
use spokewise_core::{Error, ErrorKind, Status};

use crate::status;

/// Why a whole call failed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// The call was never sent, because the connection was gone.
    Unsent,
    /// The server refused the call, or the call is larger than the server's stated message size.
    Refused(StatusCode),
    /// The server aborted its answer, or the answer is larger than the hub accepts.
    Abandoned(StatusCode),
    /// An answer came that cannot be used.
    Unreadable,
    Silent,
    /// The connection ended while the answer was awaited.
    Lost,
}

impl Fault {
    /// Whether the server certainly did no part of the call.
    pub fn did_nothing(self) -> bool {
        match self {
            Self::Unsent => true,
            Self::Refused(code) => {
                let kind = status::error(code).kind;
                code == StatusCode::BadDecodingError
                    || code != StatusCode::BadEncodingLimitsExceeded
                        && !matches!(kind, ErrorKind::Failed | ErrorKind::Timeout)
            }
            Self::Abandoned(_) | Self::Unreadable | Self::Silent | Self::Lost => false,
        }
    }

    /// Whether a call with fewer operations may succeed.
    pub fn may_succeed_in_parts(self) -> bool {
        matches!(self, Self::Refused(_) | Self::Abandoned(_) | Self::Unreadable)
    }

    pub fn error(self, changes: bool) -> Error {
        let mut error = match self {
            Self::Unsent => ErrorKind::Unavailable.because("the connection to the server is down"),
            Self::Refused(code) | Self::Abandoned(code) => status::error(code),
            Self::Unreadable => ErrorKind::Failed
                .because("the server's answer cannot be decoded")
                .with_status(Status::UNDECODABLE),
            Self::Silent => ErrorKind::Timeout.because("the server did not answer in time"),
            Self::Lost => ErrorKind::Unavailable.because("the connection to the server was lost"),
        };
        if changes && !self.did_nothing() {
            error.kind = ErrorKind::Unconfirmed;
            error.detail.push_str("; the change was sent and may or may not have happened");
        }
        error
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_unconfirmed_unless_the_server_certainly_did_nothing() {
        let is_unconfirmed = |fault: Fault| fault.error(true).kind == ErrorKind::Unconfirmed;
        let open =
            [Fault::Silent, Fault::Lost, Fault::Unreadable, Fault::Refused(StatusCode::BadTimeout)];
        assert_eq!(open.map(is_unconfirmed), [true; 4]);
        let certain = [Fault::Unsent, Fault::Refused(StatusCode::BadTooManyOperations)];
        assert_eq!(certain.map(is_unconfirmed), [false; 2]);
    }
}
