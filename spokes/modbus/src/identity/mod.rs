//! Asks a device who it is, and checks that the same device still answers at its address.

mod announcement;
mod prober;
mod verifier;

pub use announcement::{Announcement, Greeting, parse_announcement};
pub use prober::{Hint, Prober};
pub use verifier::{Verdict, Verifier};
