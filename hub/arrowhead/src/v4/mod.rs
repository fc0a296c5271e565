//! Arrowhead 4.6: a client asks `/translator` for a *hub*, and gets a port to talk to.

pub mod api;
mod content;
mod face;
mod hub;
mod one_topic;
mod registry;
mod socket_face;
mod socket_provider;
mod topic_face;

pub use face::HubFace;
pub use hub::HUB_FACE;
pub use registry::ServiceRegistry;
pub use socket_provider::SocketDial;
