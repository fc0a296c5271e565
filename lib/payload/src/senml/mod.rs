//! SenML (RFC 8428) in JSON, CBOR and XML, and the older `{"e": [...]}` form of its drafts.

mod fan_out;
mod read;
mod recognise;
mod write;

pub use crate::units;
pub use fan_out::{Targets, variable_names, writes};
pub(crate) use read::{Entry, check_count, from_xml, resolve_leniently, respell};
pub use read::{Record, resolve};
pub use recognise::resembles_pack;
pub(crate) use recognise::{is_evidently_pack, unlabelled_entries};
pub use write::encode_like;
pub(crate) use write::{encode, encode_in_place};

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

/// The labels that are text in CBOR too: RFC 9193's content formats, and LwM2M's object link.
const TEXT_LABELS: [&str; 3] = ["bct", "ct", "vlo"];

/// What the drafts, and so LwM2M's JSON, call the values. RFC 8428 uses `bv` for the base value.
const DRAFT_LABELS: [(&str, &str); 3] = [("sv", "vs"), ("bv", "vb"), ("ov", "vlo")];

/// The label that a key stands for, as text or as CBOR's integer.
fn label(key: &str) -> Option<&'static str> {
    let number = key.parse::<i8>().ok();
    let coded = LABELS.iter().find(|(name, code)| *name == key || number == Some(*code));
    coded.map(|(name, _)| *name).or_else(|| TEXT_LABELS.into_iter().find(|name| *name == key))
}
