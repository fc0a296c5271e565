//! A hub that has lost the cluster's lease must not reach the device any more.

use spokewise_core::{Request, Result};
use spokewise_store::Lease;

use super::guard::Guard;

impl Guard for Lease {
    fn check(&self, _: &mut Request) -> Result<()> {
        self.require()
    }
}
