//! Names, identifiers and texts that DTDL accepts.

use std::collections::HashSet;

use serde_json::{Map, Value as Json};
use spokewise_core::{Node, Translation};

use crate::language::is_language;

const MAX_NAME_LENGTH: usize = 56;
const MAX_TEXT_LENGTH: usize = 512;

/// Makes a valid DTDL name. Each run of other characters becomes `_`.
pub fn valid_name(text: &str) -> String {
    let words: Vec<_> = text
        .split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_')
        .filter(|word| !word.is_empty())
        .collect();
    let mut name = words.join("_");
    if !name.starts_with(|first: char| first.is_ascii_alphabetic()) {
        name.insert(0, 'n');
    }
    name.truncate(MAX_NAME_LENGTH);
    name.trim_end_matches('_').to_owned()
}

/// The names in use in one scope.
#[derive(Clone, Default)]
pub struct Names(pub HashSet<String>);

impl Names {
    pub fn take(&mut self, wanted: &str) -> String {
        let name = if crate::language::is_name(wanted) && wanted.len() <= 480 {
            wanted.to_owned()
        } else {
            valid_name(wanted)
        };
        let numbered = (2..).map(|number| format!("{name}_{number}"));
        std::iter::once(name.clone())
            .chain(numbered)
            .find(|candidate| self.0.insert(candidate.clone()))
            .unwrap_or_default()
    }
}

/// `dtmi:org:opcfoundation:UA:DI` for `http://opcfoundation.org/UA/DI/`.
pub fn stem(namespace: &str) -> String {
    let (is_url, rest) = namespace
        .split_once("://")
        .map_or((false, namespace.trim_start_matches("urn:")), |(_, rest)| (true, rest));
    let mut parts = rest.split(['/', ':']).filter(|part| !part.is_empty());
    let host = parts.next().unwrap_or("model");
    let mut segments: Vec<_> = if is_url { host.rsplit('.').collect() } else { vec![host] };
    if matches!(segments[0], "dtdl" | "standard") {
        segments.insert(0, "ua");
    }
    format!(
        "dtmi:{}",
        segments.into_iter().chain(parts).map(valid_name).collect::<Vec<_>>().join(":")
    )
}

pub fn clipped(text: &str) -> Json {
    text.chars().take(MAX_TEXT_LENGTH).collect::<String>().into()
}

/// Gives an element the node's texts. Returns whether all of them fit.
pub fn add_texts(element: &mut Json, node: &Node) -> bool {
    let is_distinct = element["name"] != *node.display_name && !node.display_name.is_empty();
    type Text = fn(&Translation) -> &Option<String>;
    let kinds: [(_, _, Text); 2] = [
        ("displayName", Some(&node.display_name).filter(|_| is_distinct), |translation| {
            &translation.display_name
        }),
        ("description", node.description.as_ref(), |translation| &translation.description),
    ];
    let mut all_fit = true;
    for (member, usual, text) in kinds {
        let translated = node
            .translations
            .iter()
            .filter_map(|translation| Some((&translation.locale, text(translation).as_ref()?)));
        all_fit &= translated.clone().all(|(locale, _)| is_language(locale));
        all_fit &= translated
            .clone()
            .map(|(_, text)| text)
            .chain(usual)
            .all(|text| text.chars().count() <= MAX_TEXT_LENGTH);
        let by_language: Map<_, _> = translated
            .filter(|(locale, _)| is_language(locale))
            .map(|(locale, text)| (locale.clone(), clipped(text)))
            .collect();
        match usual {
            _ if by_language.keys().any(|locale| locale != "en") => {
                element[member] = by_language.into()
            }
            Some(text) => element[member] = clipped(text),
            None => {}
        }
    }
    all_fit
}
