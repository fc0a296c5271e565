//! The face without a socket, for tests and fuzzing. This is no part of the crate's promise.

use std::sync::Arc;

use spokewise_core::Provider;

pub use crate::link::Link;
use crate::server::{Limits, Listener, Routes};
use crate::udp::Udp;
use crate::wire::Wire;

pub struct Port {
    pub link: Link,
    _listener: Listener,
}

/// Serves one provider at the root, until the port is dropped.
pub fn serve(provider: Arc<dyn Provider>, limits: Limits) -> Port {
    let (link, own) = Link::pair();
    let (wire, nowhere) = (Wire::new(Udp::Memory(own), None), ([0, 0, 0, 0], 0).into());
    Port { link, _listener: Listener::over(wire, nowhere, Routes::Dedicated(provider), limits) }
}
