//! A session's `token` and `tokenExpires`.

use std::sync::Arc;
use std::time::Duration;

use spokewise_core::{ErrorKind, Request, Result, Secret, Timestamp};

use super::guard::Guard;
use crate::activity::Activity;
use crate::metrics::Meter;

pub struct Token {
    pub secret: Secret,
    pub expires: Option<Timestamp>,
    pub meter: Arc<Meter>,
    pub activity: Arc<Activity>,
}

impl Token {
    /// Fails if the token has expired, and then ends the streams that it opened.
    pub fn check_expiry(&self) -> Result<()> {
        if self.expires.is_none_or(|expires| Timestamp::now() < expires) {
            return Ok(());
        }
        let reason = ErrorKind::Unauthenticated.because("this session's token has expired");
        self.activity.end_streams(&reason);
        Err(reason)
    }
}

impl Guard for Token {
    fn check(&self, request: &mut Request) -> Result<()> {
        let presented = request.query.take("token").map(Secret::new).or(request.token.take());
        if presented.as_ref() != Some(&self.secret) {
            self.meter.record(request.operation, Some(ErrorKind::Unauthenticated), Duration::ZERO);
            let detail = "this session needs its token, as a bearer token or as ?token=";
            return Err(ErrorKind::Unauthenticated.because(detail));
        }
        self.check_expiry()
    }
}
