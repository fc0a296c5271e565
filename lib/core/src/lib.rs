//! The intermediate format: what every spoke of Spokewise speaks, and the traits that join them.
//!
//! A **face** serves consumers. It turns each of their messages into a [`Request`] and hands it to
//! a [`Provider`], which reaches a device and answers with a [`Response`], an [`Error`] or a stream
//! of [`Changes`]. Neither knows the other's protocol, and this crate knows none and does no I/O.
//!
//! | Read | For |
//! |---|---|
//! | [`Provider`], [`Connector`], [`Face`] | What a spoke implements |
//! | [`Profile`], [`Identity`], [`Shape`] | How it describes itself |
//! | [`Layer`] | A rule around a provider |
//! | [`Host`] | What it asks of the hub |
//! | [`Request`], [`Response`], [`Path`] | What passes between spokes |
//! | [`Value`], [`Reading`], [`Node`] | Typed data and the information model |
//! | [`StandardType`], [`Rank`], [`Status`] | The part of OPC UA's vocabulary that all spokes share |
//! | [`Error`] | Why something failed, in words a plant engineer can act on |
//!
//! # A toy spoke
//!
//! This provider is a device with one lamp. Any face can serve it as it stands.
//!
//! ```
//! use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
//! use spokewise_core::{
//!     Error, ErrorKind, Operation, Outcome, Payload, Provider, Reading, Request, Response, Result,
//!     Value, async_trait,
//! };
//!
//! #[derive(Default)]
//! struct Lamp(AtomicBool);
//!
//! #[async_trait]
//! impl Provider for Lamp {
//!     async fn call(&self, request: Request) -> Result<Response> {
//!         if request.path.segments() != ["lamp"] {
//!             return Err(ErrorKind::NotFound.because("this device has only /lamp"));
//!         }
//!         match (request.operation, request.payload) {
//!             (Operation::Read, _) => Ok(Reading::good(self.0.load(SeqCst)).into()),
//!             (Operation::Update, Some(Payload::Value(Value::Boolean(on)))) => {
//!                 self.0.store(on, SeqCst);
//!                 Ok(Outcome::Changed.into())
//!             }
//!             _ => Err(Error::invalid("/lamp can be read, or set to true or false")),
//!         }
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
//! let lamp = Lamp::default();
//! let switch_on = Request::new(Operation::Update, "/lamp".parse()?).with(Value::Boolean(true));
//! lamp.call(switch_on).await?;
//!
//! let answer = lamp.call(Request::new(Operation::Read, "/lamp".parse()?)).await?;
//! assert_eq!(answer, Reading::good(true).into());
//! # Ok(()) }
//! ```
//!
//! The hub's outbox stores these types in their serde form, so a name must not change, and a new
//! field needs a default.

mod address;
mod changes;
mod error;
mod host;
pub mod join;
mod layer;
mod media;
mod message;
mod node;
mod openapi;
mod precondition;
mod profile;
mod redact;
mod relayed;
mod settings;
mod shape;
mod spoke;
mod spool;
mod standard;
mod status;
mod turnstile;
mod value;

pub use address::{Path, Query};
pub use async_trait::async_trait;
pub use changes::{Change, Changed, Changes, Delivery, Feed, Reshaped};
pub use error::{Error, ErrorKind, Failure, Result, excerpt};
pub use host::{Callback, Host, Receipt, Scope, Storage};
pub use layer::{Answer, Layer};
pub use media::{Accept, MediaType, Opaque};
pub use message::{Body, Operation, Outcome, Payload, Request, Response};
pub use node::{
    Access, Argument, Definition, Grant, Member, Method, NEW_NODE, Named, Node, NodeClass,
    Reference, Translation, Variable,
};
pub use profile::{FieldKind, FormField, Identity, Profile};
pub use redact::without_value;
pub use relayed::Relayed;
pub use settings::{Secret, Settings, Span, Target, parse_settings};
pub use shape::{ListenAddress, Shape};
pub use spoke::{
    Binding, Candidate, Claim, Connector, Draft, Ending, Endpoint, Face, Health, Provider, State,
};
pub use spool::Spool;
pub use standard::{Rank, StandardType, VALUE_ATTRIBUTE};
pub use status::{Quality, Status};
pub use turnstile::{Turn, Turnstile};
pub use value::{Fields, Reading, Scalar, Timestamp, Unit, Value};
