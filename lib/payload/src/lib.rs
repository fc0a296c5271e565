//! Conversions at the edges: JSON, CBOR, XML, text, SenML and LwM2M's formats to and from typed values.
//!
//! Providers use [`meaning`] to tell a call from a write, [`incoming`] to understand a request's
//! payload and [`convert`] to give a value its destination's type. Faces use [`outgoing`] to put an
//! answer into the media type that a consumer asked for. A conversion is exact or it is refused,
//! except that a float takes the nearest value.

pub mod cbor;
pub mod convert;
mod decimal;
pub mod document;
pub mod fields;
mod format;
pub mod incoming;
pub mod json;
pub mod link;
mod lwm2m;
pub mod meaning;
pub mod memory;
pub mod outgoing;
mod sample;
pub mod senml;
pub mod text;
mod transcode;
pub mod units;
pub mod xml;

pub use format::Format;

use spokewise_core::{Error, Fields, Result, Value, excerpt};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub const USUAL_DEPTH: usize = 32;
/// The depths that no decoder overflows its stack at.
pub const DEPTHS: RangeInclusive<usize> = 8..=64;
static MAX_DEPTH: AtomicUsize = AtomicUsize::new(USUAL_DEPTH);

/// How deeply arrays, structures and elements may nest in a payload.
pub fn max_depth() -> usize {
    MAX_DEPTH.load(Relaxed)
}

/// Sets the limit for the whole process.
pub fn set_max_depth(levels: usize) -> Result<()> {
    let refusal = || Error::invalid(format!("must be {} to {}", DEPTHS.start(), DEPTHS.end()));
    DEPTHS.contains(&levels).then(|| MAX_DEPTH.store(levels, Relaxed)).ok_or_else(refusal)
}

/// Who sent a payload. A consumer can be told to mend its own, and a device cannot.
#[derive(Clone, Copy, PartialEq)]
enum Sender {
    Consumer,
    Device,
}

fn too_deep() -> Error {
    Error::invalid(format!("the payload nests deeper than {} levels", max_depth()))
}

/// Refuses a name that is one of `known` but for its letter case.
fn check_case<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Result<()> {
    match known.into_iter().find(|right| *right != name && right.eq_ignore_ascii_case(name)) {
        Some(right) => {
            Err(Error::invalid(format!("{} must be written \"{right}\"", excerpt(name))))
        }
        None => Ok(()),
    }
}

/// Refuses a repeated name: parsers disagree on which of the two counts.
fn unambiguous(fields: Fields) -> Result<Value> {
    let mut names: Vec<&str> = fields.iter().map(|(name, _)| name.as_ref()).collect();
    names.sort_unstable();
    if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(Error::invalid(format!("the key {} is given twice", excerpt(pair[0]))));
    }
    Ok(Value::Struct(fields))
}
