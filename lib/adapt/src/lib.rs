//! What spokes would otherwise each have to write.
//!
//! | Use | To |
//! |---|---|
//! | [`Streams`] | Observe by polling, share one stream among watchers, and bridge outages |
//! | [`pump`] | Push changes to a broker, a database or a service |
//! | [`Watchers`] | Find who watches a path, or a folder above it |
//! | [`Capped`] | Remember something for each path, up to a limit |
//! | [`Resources`], [`Dial`], [`ResourceConnector`] | Give a tree of typed variables to a protocol that has only payloads |

mod capped;
mod connector;
mod fanout;
mod model;
mod paging;
mod poll;
pub mod pump;
mod reading;
mod relay;
mod streams;
mod watchers;

pub use capped::Capped;
pub use connector::{Dial, ResourceConnector};
pub use model::{Listed, Resources};
pub use paging::{BROWSE, page};
pub use relay::map;
pub use streams::{POLL_INTERVAL, Streams};
pub use watchers::{Ticket, Watchers};

#[cfg(doctest)]
#[doc = include_str!("../../../docs/new-spoke.md")]
struct Guide;

/// The guide's spoke as the first release printed it, which must always build and run unchanged.
#[cfg(doctest)]
#[doc = concat!("```\n", include_str!("../../../tests/fixtures/released-spoke.rs"), "```")]
struct ReleasedGuide;
