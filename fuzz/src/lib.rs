//! What the targets share.

use libfuzzer_sys::fuzzer_mutate;
use serde_json::Value as Json;
use spokewise_core::{MediaType, Opaque};

pub fn labelled(bytes: &[u8], media_type: &str) -> Opaque {
    let media_type = (!media_type.is_empty()).then(|| MediaType::new(media_type));
    Opaque { bytes: bytes.to_vec().into(), media_type }
}

/// Like `assert_eq!`, but NaN equals itself.
#[track_caller]
pub fn assert_same<T: std::fmt::Debug>(left: &T, right: &T) {
    assert_eq!(format!("{left:?}"), format!("{right:?}"));
}

/// Changes a JSON document's structure half of the time, since most changes of bytes only break
/// its syntax.
pub fn mutate_json(data: &mut [u8], size: usize, max_size: usize, seed: u32) -> usize {
    let reshaped = (seed % 2 == 0).then(|| reshape(&data[..size], seed as usize / 2)).flatten();
    match reshaped.filter(|text| text.len() <= max_size) {
        Some(text) => {
            data[..text.len()].copy_from_slice(text.as_bytes());
            text.len()
        }
        None => fuzzer_mutate(data, size, max_size),
    }
}

/// Takes one part of the document, and puts it into, or in place of, another.
fn reshape(bytes: &[u8], mut seed: usize) -> Option<String> {
    let mut pick = |count: usize| {
        let choice = seed % count;
        seed /= count;
        choice
    };
    let (mut document, mut all) = (serde_json::from_slice(bytes).ok()?, Vec::new());
    pointers(&document, String::new(), &mut all);
    let (from, to) = (&all[pick(all.len())], &all[pick(all.len())]);
    let (part, name) = (document.pointer(from)?.clone(), from.rsplit('/').next()?);
    match (document.pointer_mut(to)?, pick(4)) {
        (Json::Object(members), 0) => drop(members.remove(name)),
        (Json::Object(members), 1 | 2) => drop(members.insert(name.to_owned(), part)),
        (Json::Array(items), 0) => drop(items.pop()),
        (Json::Array(items), 1 | 2) => items.push(part),
        (single, 0) => *single = Json::Array(vec![single.take()]),
        (other, _) => *other = part,
    }
    Some(document.to_string())
}

fn pointers(value: &Json, pointer: String, all: &mut Vec<String>) {
    for (name, member) in value.as_object().into_iter().flatten() {
        pointers(member, format!("{pointer}/{name}"), all);
    }
    for (index, item) in value.as_array().into_iter().flatten().enumerate() {
        pointers(item, format!("{pointer}/{index}"), all);
    }
    all.push(pointer);
}
