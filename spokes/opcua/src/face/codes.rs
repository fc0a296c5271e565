//! The face's one table from errors to status codes.

use opcua::types::StatusCode;
use spokewise_core::{Error, ErrorKind};

use crate::status::{self, ErrorCode};

pub fn of(error: &Error) -> StatusCode {
    // A code about the provider's own session would make the client doubt its session with us.
    let is_about_link = matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Unconfirmed);
    let native = error.code().filter(|code| !code.is_good() && !is_about_link);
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
    Error::invalid("refused by the OPC UA face").with_code(code)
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

#[cfg(test)]
mod tests {
    use spokewise_core::Status;

    use super::*;

    #[test]
    fn a_providers_status_reaches_the_client_as_its_code() {
        let shared = [
            Status::BAD,
            Status::NOT_WRITABLE,
            Status::NOT_IMPLEMENTED,
            Status::NO_MATCH,
            Status::MISMATCH,
            Status::METHOD_INVALID,
            Status::DENIED,
            Status::GONE,
            Status::UNDECODABLE,
            Status::DEVICE_FAILURE,
            Status::NO_VALUE,
            Status::NO_COMMUNICATION,
        ];
        for status in shared.into_iter().chain([status::status(StatusCode::BadLocked)]) {
            let code = of(&Error::invalid("refused").with_status(status.clone()));
            assert_eq!(Some(code), status::named(&status.name));
        }
    }

    #[test]
    fn a_code_about_the_providers_session_is_not_passed_on() {
        assert_eq!(
            of(&status::error(StatusCode::BadSessionClosed)),
            StatusCode::BadNoCommunication
        );
    }

    #[test]
    fn an_error_never_becomes_a_good_code() {
        let error = ErrorKind::Failed.because("failed").with_status(Status::ACCEPTED);
        assert_eq!(of(&error), StatusCode::BadDeviceFailure);
    }
}
