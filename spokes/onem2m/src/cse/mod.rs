//! What both roles need of a CSE.

mod client;
pub mod content;
pub mod notification;
mod registration;
mod resource;

pub use client::{Cse, SECRETS, Verb};
pub use notification::{Inbox, Notice};
pub use registration::{APP_ID, Membership, Registry};
pub use resource::{Kind, Resource, list, texts, time_text};
