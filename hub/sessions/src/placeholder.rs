//! `{"$keep": true}`, which the hub shows in the place of a secret and takes back as "keep it".

use serde_json::{Value as Json, json};
use spokewise_core::Settings;

use crate::secrets::{MARK, SecretUse, select};

const KEEP: &str = "$keep";

pub fn is_placeholder(value: &Json) -> bool {
    value.as_object().is_some_and(|members| members.len() == 1) && value[KEEP] == true
}

fn is_reference(value: &Json) -> bool {
    value.as_object().is_some_and(|members| members.len() == 1) && value[MARK].is_string()
}

/// Puts a placeholder in the place of each secret. A reference to a named one stays.
pub fn conceal(settings: &mut Settings, usage: &SecretUse, knows_places: bool) {
    for (key, value) in settings.iter_mut().filter(|(key, _)| usage.is_secret(key)) {
        let pattern = usage.pattern(key).filter(|pattern| knows_places && fits(value, pattern));
        for secret in select(value, pattern) {
            if !secret.is_null() && !is_reference(secret) {
                *secret = json!({KEEP: true});
            }
        }
    }
}

/// Whether a value has the shape that a pattern such as `*.password` expects.
fn fits(value: &Json, pattern: &str) -> bool {
    let Some((step, rest)) = pattern.split_once('.') else {
        return value.is_object() || pattern == "*" && value.is_array();
    };
    match (step, value) {
        ("*", Json::Array(items)) => items.iter().all(|item| fits(item, rest)),
        ("*", Json::Object(members)) => members.values().all(|member| fits(member, rest)),
        (name, Json::Object(members)) => members.get(name).is_none_or(|member| fits(member, rest)),
        _ => false,
    }
}

/// Fills each placeholder from the same place in `earlier`. Returns false if that has nothing there.
pub fn fill(given: &mut Json, earlier: Option<&Json>) -> bool {
    if is_placeholder(given) {
        return earlier.map(|secret| given.clone_from(secret)).is_some();
    }
    match given {
        Json::Object(members) => members
            .iter_mut()
            .all(|(key, member)| fill(member, earlier.and_then(|earlier| earlier.get(key)))),
        Json::Array(items) => {
            let listed = earlier.and_then(Json::as_array).map_or(&[][..], Vec::as_slice);
            // By position, a user who moves up the list would get another's password.
            let named: std::collections::HashMap<_, _> =
                listed.iter().filter_map(|item| Some((item["name"].as_str()?, item))).collect();
            items.iter_mut().enumerate().all(|(index, item)| {
                let same = match item["name"].as_str() {
                    Some(name) => named.get(name).copied(),
                    None => listed.get(index),
                };
                fill(item, same)
            })
        }
        _ => true,
    }
}
