//! Identifiers, names, literals and texts, in each of the spellings that the language allows.

use serde_json::Value as Json;
use spokewise_core::excerpt;

use super::{Checked, Texts, require};

/// A member's values. A single value counts as a list of one.
pub fn values(member: &Json) -> &[Json] {
    member.as_array().map_or(std::slice::from_ref(member), Vec::as_slice)
}

pub fn is_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && !text.ends_with('_')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// Whether `text` is a DTMI. Version 2 needs a whole number as its version. Later versions also
/// allow a minor number, or no version.
pub fn is_dtmi(text: &str, dtdl: u8) -> bool {
    let is_number = |digits: &str, max: usize| {
        (1..=max).contains(&digits.len())
            && !digits.starts_with('0')
            && digits.bytes().all(|byte| byte.is_ascii_digit())
    };
    let Some(rest) = text.strip_prefix("dtmi:").filter(|_| text.len() <= 2048) else {
        return false;
    };
    let (path, version) =
        rest.split_once(';').map_or((rest, None), |(path, version)| (path, Some(version)));
    path.split(':').all(is_name)
        && version.map_or(dtdl > 2, |version| match version.split_once('.') {
            Some((major, minor)) => dtdl > 2 && is_number(major, 9) && is_number(minor, 6),
            None => is_number(version, 9),
        })
}

pub fn dtmi(value: &Json, dtdl: u8) -> Checked<&str> {
    value.as_str().filter(|text| is_dtmi(text, dtdl)).ok_or_else(|| {
        format!(
            "{} is not a DTMI of version {dtdl}, such as dtmi:com:example:Pump;1",
            describe_json(value)
        )
    })
}

pub fn describe_json(value: &Json) -> String {
    match value {
        Json::String(text) => excerpt(text),
        Json::Array(_) => "a list".to_owned(),
        Json::Object(_) => "an object".to_owned(),
        plain => plain.to_string(),
    }
}

pub fn at_most_one(member: &Json) -> Checked<Option<&Json>> {
    let all = values(member);
    require(all.len() < 2, || "takes only one value".to_owned()).map(|()| all.first())
}

/// A literal, bare or as `{"@value": ...}`. `kind` is its name in XML Schema.
fn literal<'a, T>(
    member: &'a Json,
    kind: &str,
    dtdl: u8,
    read: impl Fn(&'a Json) -> Option<T>,
) -> Checked<Option<T>> {
    let Some(mut value) = at_most_one(member)? else { return Ok(None) };
    if let Json::Object(members) = value {
        only_keywords(members.keys(), &["@value", "@type"], dtdl)?;
        let prefixes = ["xsd:", "http://www.w3.org/2001/XMLSchema#"];
        let is_kind =
            |name: &str| prefixes.iter().any(|prefix| name.strip_prefix(prefix) == Some(kind));
        let stated = members.get("@type");
        require(
            stated.is_none_or(|types| matches!(values(types), [Json::String(one)] if is_kind(one))),
            || format!("the @type of its value must be xsd:{kind}"),
        )?;
        value = members.get("@value").ok_or("a value object must have @value")?;
    }
    read(value)
        .map(Some)
        .ok_or_else(|| format!("must be of type {kind}, not {}", describe_json(value)))
}

/// Refuses other members than `allowed`. Version 2 ignores keywords that have no meaning here.
fn only_keywords<'a>(
    mut names: impl Iterator<Item = &'a String>,
    allowed: &[&str],
    dtdl: u8,
) -> Checked {
    let is_ignored = |name: &str| {
        dtdl == 2 && name.starts_with('@') && !["@id", "@context", "@graph"].contains(&name)
    };
    match names.find(|name| !allowed.contains(&name.as_str()) && !is_ignored(name)) {
        Some(name) => Err(format!("a value object must not have {}", excerpt(name))),
        None => Ok(()),
    }
}

pub fn string(member: &Json, max_length: usize, dtdl: u8) -> Checked<Option<String>> {
    literal(member, "string", dtdl, Json::as_str)?.map(|text| bounded(text, max_length)).transpose()
}

pub fn integer(member: &Json, dtdl: u8) -> Checked<Option<i32>> {
    literal(member, "integer", dtdl, |value| value.as_i64()?.try_into().ok())
}

pub fn boolean(member: &Json, dtdl: u8) -> Checked<bool> {
    Ok(literal(member, "boolean", dtdl, Json::as_bool)?.unwrap_or_default())
}

fn bounded(text: &str, max_length: usize) -> Checked<String> {
    require(text.len() <= max_length || text.chars().count() <= max_length, || {
        format!("must not be longer than {max_length} characters")
    })?;
    Ok(text.to_owned())
}

/// A string, a map by language, or a list of strings and tagged values.
pub fn texts(member: &Json, max_length: usize, dtdl: u8) -> Checked<Texts> {
    let mut all = Texts::new();
    let mut add = |language: &str, text: &Json| {
        require(is_language(language), || {
            format!("{} is not a language code such as en or de-AT", excerpt(language))
        })?;
        require(all.iter().all(|(known, _)| known != language), || {
            format!("has two texts in the language {language}")
        })?;
        let text =
            text.as_str().ok_or_else(|| format!("must be text, not {}", describe_json(text)))?;
        all.push((language.to_owned(), bounded(text, max_length)?));
        Checked::Ok(())
    };
    if let Json::Object(by_language) = member {
        by_language.iter().try_for_each(|(language, text)| add(language, text))?;
        return Ok(all);
    }
    for value in values(member) {
        let Json::Object(tagged) = value else {
            add("en", value)?;
            continue;
        };
        only_keywords(tagged.keys(), &["@value", "@language"], dtdl)?;
        let language = tagged.get("@language").map_or(Some("en"), Json::as_str);
        add(
            language.ok_or("@language must be text")?,
            tagged.get("@value").ok_or("a tagged text must have @value")?,
        )?;
    }
    Ok(all)
}

/// `zh`, `zh-Hant`, `zh-TW`, `zh-Hant-TW` or `es-419`.
pub fn is_language(code: &str) -> bool {
    let mut parts = code.split('-').map(str::as_bytes).peekable();
    let is_lower = |part: &[u8]| part.iter().all(u8::is_ascii_lowercase);
    let has_language =
        parts.next().is_some_and(|part| (2..=4).contains(&part.len()) && is_lower(part));
    parts.next_if(
        |script| matches!(script, [b'A'..=b'Z', rest @ ..] if rest.len() == 3 && is_lower(rest)),
    );
    parts.next_if(|region| {
        matches!(region, [b'A'..=b'Z', b'A'..=b'Z'] | [b'0'..=b'9', b'0'..=b'9', b'0'..=b'9'])
    });
    has_language && parts.next().is_none()
}
