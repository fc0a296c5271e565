//! The HTTP listener that the hub's API and the HTTP spoke share: sockets, TLS, origin checks, and
//! the exchange of one request with a provider.

mod exchange;
mod listener;
mod origin;
mod own_port;
mod server;
mod stream;
mod workers;

pub use exchange::{bearer_token, problem, read_body, serve};
pub use listener::{Rules, bind, client_certificate};
pub use origin::check_origin;
pub use own_port::OwnPort;
pub use server::Server;
pub use workers::single_core_runtime;
