//! The HTTP listener that the hub's API and the HTTP spoke share: sockets, TLS, origin checks, and
//! the exchange of one request with a provider.

mod body;
mod connections;
mod exchange;
mod listener;
mod origin;
mod own_port;
mod server;
mod stream;
mod workers;

pub use body::read_body;
pub use connections::raise_descriptor_limit;
pub use exchange::{bearer_token, problem, serve};
pub use listener::{Rules, bind, client_certificate};
pub use origin::check_origin;
pub use own_port::OwnPort;
pub use server::Server;
pub use workers::single_core_runtime;
