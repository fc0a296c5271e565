//! Keeps secrets that were put in the wrong place out of errors.

use std::borrow::Cow;

/// Hides a URL's credentials and query.
pub(crate) fn url_parts(text: &str) -> Cow<'_, str> {
    let Some((scheme, rest)) = text.split_once("://") else { return text.into() };
    // A password may hold a slash or a question mark that nobody escaped.
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("***@", rest));
    let (rest, query) = rest.split_once('?').map_or((rest, ""), |(rest, _)| (rest, "?***"));
    format!("{scheme}://{user}{rest}{query}").into()
}

/// One of serde's messages, without the value that it quotes. A word or a number that stands where
/// a number, a boolean or a fixed word belongs is no secret, and is kept.
pub fn without_value(message: &str) -> String {
    let Some((found, expected)) = message.rsplit_once(", expected ") else {
        return url_parts(message).into_owned();
    };
    let is_word = |text: &str| {
        text.len() <= 40 && text.chars().all(|c| c.is_alphanumeric() || "$_-+.,\"` ".contains(c))
    };
    let is_plain = ["a boolean", "an integer", "an unsigned", "a nonzero", "a floating"]
        .into_iter()
        .chain(["u8", "u16", "u32", "u64", "usize", "i16", "i32", "i64", "f32", "f64"])
        .any(|kind| expected.starts_with(kind));
    let (kind, value) = found.split_at(found.find(['"', '`']).unwrap_or(found.len()));
    let found = match kind {
        "unknown field " => match value.find([':', '=']) {
            // This is a key that has run together with its value.
            Some(end) => format!("{kind}{}...`", &value[..=end]),
            None => found.chars().take(120).collect(),
        },
        "unknown variant " if is_word(value) => found.to_owned(),
        _ if is_plain && is_word(value) => found.to_owned(),
        _ if kind.starts_with("invalid ") || kind == "unknown variant " => kind.trim_end().into(),
        _ => return url_parts(message).into_owned(),
    };
    format!("{found}, expected {expected}")
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::{Value as Json, json};

    use crate::{excerpt, parse_settings};

    #[derive(Debug, Default, serde::Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Sample {
        name: String,
        keys: BTreeMap<String, String>,
        users: Vec<Sample>,
        port: u16,
        kind: Option<crate::Scalar>,
    }

    fn refusal(settings: Json) -> String {
        parse_settings::<Sample>(settings.as_object().unwrap()).unwrap_err().detail
    }

    #[test]
    fn an_error_names_the_key_and_not_what_may_be_a_secret() {
        for (settings, key) in [
            (json!({"name": 7654321}), "name: "),
            (json!({"keys": "7654321"}), "keys: "),
            (json!({"keys": "a\", expected u8 7654321"}), "keys: "),
            (json!({"keys": {"a": 7654321.5}}), "keys.a: "),
            (json!({"users": ["ann:7654321"]}), "users[0]: "),
            (json!({"port": "mqtt://ann:7654321@broker"}), "port: "),
            (json!({"kind": "mqtt://ann:7654321@broker"}), "kind: "),
            (json!({"password=7654321": 1}), "password="),
        ] {
            let detail = refusal(settings);
            assert!(detail.starts_with(key) && !detail.contains("7654321"), "{detail}");
        }
    }

    #[test]
    fn a_mistyped_word_or_number_is_shown() {
        assert!(refusal(json!({"port": 70000})).contains("70000"));
        assert!(refusal(json!({"port": "http"})).contains("\"http\""));
        assert!(refusal(json!({"kind": "Duble"})).contains("Duble"));
        assert!(refusal(json!({"nmae": 1})).contains("unknown field `nmae`"));
    }

    #[test]
    fn an_excerpt_of_a_url_has_no_credentials() {
        assert_eq!(excerpt("mqtt://ann:a/b@c@broker/x?key=1"), r#""mqtt://***@broker/x?***""#);
        assert_eq!(excerpt("http://plc:80/a"), r#""http://plc:80/a""#);
    }
}
