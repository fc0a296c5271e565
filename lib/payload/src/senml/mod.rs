//! SenML (RFC 8428) in JSON, CBOR and XML, and the older `{"e": [...]}` form of its drafts.

mod read;
pub mod units;
mod write;

pub(crate) use read::{Entry, from_xml, respell};
pub use read::{Record, resembles_pack, resolve};
pub(crate) use write::encode;
pub use write::encode_like;

/// A sum goes by its record's name with this after it, if that name also has a value.
pub(crate) const SUM_SUFFIX: &str = "_sum";

/// Each label with the integer that stands for it in CBOR.
const LABELS: [(&str, i8); 15] = [
    ("bver", -1),
    ("bn", -2),
    ("bt", -3),
    ("bu", -4),
    ("bv", -5),
    ("bs", -6),
    ("n", 0),
    ("u", 1),
    ("v", 2),
    ("vs", 3),
    ("vb", 4),
    ("s", 5),
    ("t", 6),
    ("ut", 7),
    ("vd", 8),
];
