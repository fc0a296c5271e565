//! The parts that the provider and the face both use to talk to a CSE.

mod client;
pub mod content;
pub mod notification;
mod refusal;
mod registration;
mod resource;

pub use client::{Cse, SECRETS, Verb};
pub use notification::{Inbox, Notice};
pub use registration::{APP_ID, LIVENESS_INTERVAL, Membership, Registry, watch_liveness};
pub use resource::{Kind, Resource, document, list, texts, time_text};
