//! CoAP's ETags, which are bytes, as HTTP's, which are quoted text.

use std::hash::{DefaultHasher, Hash, Hasher};

/// A digest that is the same on every hub of one build.
pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// An ETag in the form `"0a1b"`.
pub fn quoted(tag: &[u8]) -> String {
    format!("\"{}\"", tag.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// The ETags in a list such as `"0a1b", "ff"`, without those that no CoAP device could have given.
pub fn listed(list: &str) -> impl Iterator<Item = Vec<u8>> {
    list.split(',').map(str::trim).filter_map(|text| {
        let digits = text.strip_prefix('"')?.strip_suffix('"')?;
        let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
        let tag = (0..digits.len()).step_by(2).map(byte).collect::<Option<Vec<_>>>()?;
        ((1..=8).contains(&tag.len()) && quoted(&tag).eq_ignore_ascii_case(text)).then_some(tag)
    })
}
