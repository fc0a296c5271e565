//! Ends a request that sessions pass to each other in a circle.

use spokewise_core::{Error, Request, Result};

use super::guard::Guard;

const MAX_HOPS: u8 = 4;

pub struct Hops;

impl Guard for Hops {
    fn check(&self, request: &mut Request) -> Result<()> {
        if request.hops > MAX_HOPS {
            return Err(Error::invalid("sessions are bound to each other in a circle"));
        }
        Ok(())
    }
}
