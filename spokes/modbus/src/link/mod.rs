//! One connection for each host and port, shared by all sessions and unit ids that use it.

mod functions;
pub mod plan;
mod queue;
mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use functions::{WriteFunctions, is_about_extent};
use plan::ReadRange;
use spokewise_core::{Error, ErrorKind, Host, Target};
use spokewise_net::{Lease, Pool};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;
pub use wire::connect;

use crate::points::Edit;

/// The queue has room for the largest batch.
const MAX_WAITING: usize = 16_384;

/// The connections to all devices.
pub struct Links {
    pub host: Arc<dyn Host>,
    /// The hub's runtime, which outlives the faces' own threads.
    pub runtime: Handle,
    pool: Pool<String, Link>,
}

/// A device's share in a connection, which closes when the last share is dropped.
pub type SharedLink = Lease<String, Link>;

pub struct Link {
    jobs: mpsc::Sender<Job>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub unit: u8,
    pub timeout: Duration,
    /// If set, the request is sent only on the connection with this number.
    pub connection: Option<u64>,
}

#[derive(Debug, Clone)]
pub enum Work {
    Read(ReadRange),
    Write(Edit, WriteFunctions),
}

#[derive(Debug, Clone)]
pub enum Fault {
    /// Nothing was done, since the connection now has this number.
    Reconnected(u64),
    Failed(Error),
}

type Answer = Result<Vec<u16>, Fault>;

struct Job {
    route: Route,
    work: Work,
    reply: oneshot::Sender<Answer>,
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Links {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { host, runtime: Handle::current(), pool: Pool::default() }
    }

    pub fn to(&self, target: &Target) -> SharedLink {
        self.pool.lease(target.authority(), || {
            let (jobs, waiting) = mpsc::channel(MAX_WAITING);
            let serving = queue::serve(wire::Wire::new(self.host.clone(), target.clone()), waiting);
            Arc::new(Link { jobs, _task: AbortOnDropHandle::new(self.runtime.spawn(serving)) })
        })
    }
}

impl Link {
    /// Returns the words that were read. Work whose future is dropped before its turn is not sent.
    pub async fn run(&self, route: Route, work: Work) -> Answer {
        let (reply, answer) = oneshot::channel();
        self.jobs.try_send(Job { route, work, reply }).map_err(|_| {
            ErrorKind::Overloaded
                .because(format!("{MAX_WAITING} requests are waiting for the device"))
        })?;
        answer
            .await
            .map_err(|_| ErrorKind::Unconfirmed.because("the hub stopped before the answer"))?
    }
}

pub fn target_at(address: SocketAddr) -> Target {
    let (host, port) = (address.ip().to_string(), address.port());
    Target { scheme: "modbus".to_owned(), host, port, path: String::new() }
}
