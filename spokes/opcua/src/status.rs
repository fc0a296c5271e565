//! OPC UA status codes as the hub's errors and qualities.

use std::borrow::Cow;

use opcua::types::{StatusCode, SubStatusCode};
use spokewise_core::{Error, ErrorKind, Quality, Status};

/// Returns the code's name. A vendor's own code is written in hexadecimal after its severity.
pub fn name(code: StatusCode) -> Cow<'static, str> {
    match SubStatusCode::from_value(code.bits() & 0xffff_0000) {
        Some(known) => known.name().into(),
        None => format!("{:?}_0x{:08X}", quality(code), code.bits()).into(),
    }
}

pub fn named(name: &str) -> Option<StatusCode> {
    name.parse().ok().map(StatusCode::from_category)
}

/// Extends [`Error::status`] and [`Error::with_status`] to all of OPC UA's status codes.
pub trait ErrorCode {
    fn code(&self) -> Option<StatusCode>;
    fn with_code(self, code: StatusCode) -> Self;
}

impl ErrorCode for Error {
    fn code(&self) -> Option<StatusCode> {
        self.status().map(|status| status.code.into()).or_else(|| named(self.native.as_deref()?))
    }

    fn with_code(self, code: StatusCode) -> Self {
        self.with_status(status(code))
    }
}

pub fn status(code: StatusCode) -> Status {
    Status { code: code.bits() & 0xffff_0000, name: name(code) }
}

fn quality(code: StatusCode) -> Quality {
    Status { code: code.bits(), ..Status::GOOD }.quality()
}

/// Returns an error that explains the code in the standard's own words.
pub fn error(code: StatusCode) -> Error {
    let known = SubStatusCode::from_value(code.bits() & 0xffff_0000);
    let detail = known.map_or("the server refused it", |known| known.description());
    kind(code).because(detail.trim().trim_end_matches('.')).with_code(code)
}

/// Returns the status of a value that cannot be watched or read for this reason.
pub fn of(error: &Error) -> Status {
    match error.code().filter(StatusCode::is_bad) {
        _ if matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Timeout) => {
            Status::NO_COMMUNICATION
        }
        Some(code) => status(code),
        None if error.kind == ErrorKind::NotFound => Status::GONE,
        None => status(StatusCode::BadConfigurationError),
    }
}

/// Accepts only a good code, because an uncertain one confirms nothing.
fn check(code: StatusCode) -> Result<(), Error> {
    if code == StatusCode::GoodCompletesAsynchronously {
        let detail = "the server accepted it and has not confirmed it; it may or may not happen";
        return Err(ErrorKind::Unconfirmed.because(detail).with_code(code));
    }
    if quality(code) == Quality::Good { Ok(()) } else { Err(error(code)) }
}

/// Whether a bad code in a read's result is about the request, rather than the value's quality.
pub fn refuses_read(code: StatusCode) -> bool {
    use ErrorKind::{Conflict, Failed, Timeout, Unavailable};
    code != StatusCode::BadOutOfRange
        && !matches!(kind(code), Failed | Unavailable | Timeout | Conflict)
}

fn kind(code: StatusCode) -> ErrorKind {
    use SubStatusCode::*;
    let Some(known) = SubStatusCode::from_value(code.bits() & 0xffff_0000) else {
        return ErrorKind::Failed;
    };
    match known {
        BadNodeIdUnknown
        | BadNotFound
        | BadNoMatch
        | BadParentNodeIdInvalid
        | BadSourceNodeIdInvalid
        | BadTargetNodeIdInvalid
        | BadIndexRangeNoData
        | BadMethodInvalid
        | BadEventIdUnknown
        | BadObjectDeleted
        | BadNoEntryExists => ErrorKind::NotFound,
        BadNodeIdInvalid
        | BadAttributeIdInvalid
        | BadIndexRangeInvalid
        | BadTypeMismatch
        | BadOutOfRange
        | BadInvalidArgument
        | BadArgumentsMissing
        | BadTooManyArguments
        | BadNodeIdRejected
        | BadNodeClassInvalid
        | BadBrowseNameInvalid
        | BadNodeAttributesInvalid
        | BadTypeDefinitionInvalid
        | BadReferenceTypeIdInvalid
        | BadReferenceNotAllowed
        | BadInvalidSelfReference
        | BadDataEncodingInvalid
        | BadMonitoredItemFilterInvalid
        | BadMonitoredItemFilterUnsupported
        | BadFilterNotAllowed
        | BadDeadbandFilterInvalid
        | BadEventFilterInvalid
        | BadInvalidTimestampArgument
        | BadInvalidTimestamp
        | BadSyntaxError
        | BadLocaleNotSupported => ErrorKind::Invalid,
        BadUserAccessDenied
        | BadNotWritable
        | BadNotReadable
        | BadNotExecutable
        | BadNoDeleteRights
        | BadSecurityModeInsufficient
        | BadWriteNotSupported
        | BadRequestNotAllowed => ErrorKind::Denied,
        BadNodeIdExists
        | BadBrowseNameDuplicated
        | BadDuplicateReferenceNotAllowed
        | BadEntryExists
        | BadAlreadyExists
        | BadInvalidState
        | BadStateNotActive
        | BadConditionBranchAlreadyAcked
        | BadConditionBranchAlreadyConfirmed
        | BadConditionDisabled
        | BadLocked
        | BadRequiresLock => ErrorKind::Conflict,
        BadServiceUnsupported
        | BadNotSupported
        | BadNotImplemented
        | BadHistoryOperationUnsupported
        | BadHistoryOperationInvalid => ErrorKind::Unsupported,
        BadRequestTooLarge | BadEncodingLimitsExceeded | BadTcpMessageTooLarge => {
            ErrorKind::TooLarge
        }
        BadTooManyOperations
        | BadTooManyMonitoredItems
        | BadTooManySubscriptions
        | BadTooManySessions
        | BadNoContinuationPoints
        | BadTcpServerTooBusy
        | BadServerTooBusy => ErrorKind::Overloaded,
        BadNoCommunication
        | BadNotConnected
        | BadServerHalted
        | BadShutdown
        | BadServerNotConnected
        | BadOutOfService
        | BadResourceUnavailable
        | BadSessionIdInvalid
        | BadSessionClosed
        | BadSessionNotActivated => ErrorKind::Unavailable,
        BadTimeout | BadRequestTimeout => ErrorKind::Timeout,
        _ => ErrorKind::Failed,
    }
}

/// Checks the result of one change. A server that timed out on its device does not know what
/// happened.
pub fn check_change(code: StatusCode) -> Result<(), Error> {
    check(code).map_err(|mut error| {
        if error.kind == ErrorKind::Timeout {
            error.kind = ErrorKind::Unconfirmed;
            error.detail.push_str("; the change may or may not have happened");
        }
        error
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vendors_code_keeps_its_severity_and_number() {
        let vendor = status(StatusCode::from(0x8fff_0000));
        assert_eq!((vendor.quality(), vendor.name.as_ref()), (Quality::Bad, "Bad_0x8FFF0000"));
        assert_eq!(name(StatusCode::from(0x0000_0480)), "Good");
    }

    #[test]
    fn only_a_plainly_good_code_confirms_a_change() {
        assert!(check_change(StatusCode::GoodClamped).is_ok());
        for code in [StatusCode::GoodCompletesAsynchronously, StatusCode::BadTimeout] {
            assert_eq!(check_change(code).unwrap_err().kind, ErrorKind::Unconfirmed);
        }
        assert!(check_change(StatusCode::Uncertain).is_err());
    }
}
