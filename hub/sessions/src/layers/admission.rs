//! Lets a request into a session that is open, and restarts the session's idle clock.

use std::sync::Arc;

use spokewise_core::{Request, Result};

use super::guard::Guard;
use crate::activity::Activity;

pub struct Admission(pub Arc<Activity>);

impl Guard for Admission {
    fn check(&self, request: &mut Request) -> Result<()> {
        // No provider may see a consumer's token, even in a session that asks for none.
        request.token = None;
        self.0.admit()
    }
}
