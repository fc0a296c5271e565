//! Names, identifiers and texts that DTDL accepts.

use std::collections::HashSet;

use serde_json::{Map, Value as Json};
use sha2::{Digest, Sha256};
use spokewise_core::{Node, Translation};

use crate::language::is_language;

const LONGEST_NAME: usize = 56;
const LONGEST_TEXT: usize = 512;

pub fn digest(text: &str) -> String {
    Sha256::digest(text)[..12].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Runs of other characters become `_`.
pub fn plain(text: &str) -> String {
    let words: Vec<_> = text
        .split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_')
        .filter(|own| !own.is_empty())
        .collect();
    let mut name = words.join("_");
    if !name.starts_with(|first: char| first.is_ascii_alphabetic()) {
        name.insert(0, 'n');
    }
    name.truncate(LONGEST_NAME);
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
            plain(wanted)
        };
        let numbered = (2..).map(|number| format!("{name}_{number}"));
        std::iter::once(name.clone())
            .chain(numbered)
            .find(|own| self.0.insert(own.clone()))
            .unwrap_or_default()
    }
}

/// `dtmi:org:opcfoundation:UA:DI` for `http://opcfoundation.org/UA/DI/`.
pub fn stem(namespace: &str) -> String {
    let (is_url, rest) = namespace
        .split_once("://")
        .map_or((false, namespace.trim_start_matches("urn:")), |own| (true, own.1));
    let mut parts = rest.split(['/', ':']).filter(|own| !own.is_empty());
    let host = parts.next().unwrap_or("model");
    let mut segments: Vec<_> = if is_url { host.rsplit('.').collect() } else { vec![host] };
    if matches!(segments[0], "dtdl" | "standard") {
        segments.insert(0, "ua");
    }
    format!("dtmi:{}", segments.into_iter().chain(parts).map(plain).collect::<Vec<_>>().join(":"))
}

pub fn clipped(text: &str) -> Json {
    text.chars().take(LONGEST_TEXT).collect::<String>().into()
}

/// Gives an element the node's texts. Says whether all of them fit.
pub fn add_texts(element: &mut Json, node: &Node) -> bool {
    let is_telling = element["name"] != *node.display_name && !node.display_name.is_empty();
    type Text = fn(&Translation) -> &Option<String>;
    let kinds: [(_, _, Text); 2] = [
        ("displayName", Some(&node.display_name).filter(|_| is_telling), |own| &own.display_name),
        ("description", node.description.as_ref(), |own| &own.description),
    ];
    let mut all_fit = true;
    for (member, usual, text) in kinds {
        let translated =
            node.translations.iter().filter_map(|own| Some((&own.locale, text(own).as_ref()?)));
        all_fit &= translated.clone().all(|own| is_language(own.0));
        all_fit &= translated
            .clone()
            .map(|own| own.1)
            .chain(usual)
            .all(|own| own.chars().count() <= LONGEST_TEXT);
        let by_language: Map<_, _> = translated
            .filter(|own| is_language(own.0))
            .map(|(locale, own)| (locale.clone(), clipped(own)))
            .collect();
        match usual {
            _ if by_language.keys().any(|own| own != "en") => element[member] = by_language.into(),
            Some(text) => element[member] = clipped(text),
            None => {}
        }
    }
    all_fit
}
