//! The face's one table from errors to status codes.

use opcua::types::StatusCode;
use spokewise_core::{Error, ErrorKind};

use crate::status;

pub fn of(error: &Error) -> StatusCode {
    // A code about the provider's own session would make the client doubt its session with us.
    let is_about_link = matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Unconfirmed);
    let native = error
        .native
        .as_deref()
        .and_then(status::named)
        .filter(|code| !code.is_good() && !is_about_link);
    native.unwrap_or(match error.kind {
        ErrorKind::Invalid => StatusCode::BadInvalidArgument,
        ErrorKind::Unauthenticated | ErrorKind::Denied => StatusCode::BadUserAccessDenied,
        ErrorKind::NotFound => StatusCode::BadNodeIdUnknown,
        ErrorKind::Unsupported | ErrorKind::NotAcceptable => StatusCode::BadNotSupported,
        ErrorKind::Conflict => StatusCode::BadInvalidState,
        ErrorKind::TooLarge => StatusCode::BadEncodingLimitsExceeded,
        ErrorKind::UnsupportedMedia => StatusCode::BadTypeMismatch,
        ErrorKind::Overloaded => StatusCode::BadResourceUnavailable,
        ErrorKind::Unavailable => StatusCode::BadNoCommunication,
        ErrorKind::Timeout | ErrorKind::Unconfirmed => StatusCode::BadTimeout,
        ErrorKind::Failed => StatusCode::BadDeviceFailure,
        ErrorKind::Internal => StatusCode::BadInternalError,
    })
}

/// Returns an error that [`of`] turns into exactly this code.
pub fn refusal(code: StatusCode) -> Error {
    Error::invalid("refused by the OPC UA face").with_native(status::name(code))
}

/// Returns the code that a provider states with a success, such as `GoodClamped`.
pub fn remark(response: &spokewise_core::Response) -> StatusCode {
    if response.outcome == spokewise_core::Outcome::Accepted {
        return StatusCode::GoodCompletesAsynchronously;
    }
    let Some(spokewise_core::Body::Document(document)) = &response.body else {
        return StatusCode::Good;
    };
    document
        .field("status")
        .and_then(|name| status::named(name.as_str()?))
        .unwrap_or(StatusCode::Good)
}
