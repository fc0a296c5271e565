//! Slips in the settings that guard a session. Only new documents are checked for them, so that
//! what is stored still opens.

use spokewise_core::{Error, Result, Settings};

/// The settings whose absence opens something, in a session or in any table within it. A null is
/// what a template leaves of a variable that nobody set, so it must not count as absent.
const GUARDS: &[&str] = &[
    // Who may come in, and how far.
    "token",
    "tokenExpires",
    "readOnly",
    "allow",
    "maxRate",
    "path",
    "expose",
    "users",
    "anonymous",
    "permissions",
    "readers",
    "writers",
    "policy",
    "responseTopics",
    // Where a face listens, and how it is secured.
    "listen",
    "tls",
    "dtls",
    "psk",
    "unsecured",
    "trustClients",
    // Which peer is trusted.
    "securityMode",
    "securityPolicy",
    "caCertificate",
    "serverUri",
];
/// The members that hold further settings. Others hold data, such as twins, where null is a value.
const TABLES: [&str; 5] = ["consumer", "provider", "fallbacks", "reverseConnect", "broker"];

pub fn null_guard() -> Error {
    Error::invalid("is null, which would switch a guard off; give it a value, or leave it out")
}

pub(crate) fn is_null(key: &str, value: &serde_json::Value) -> bool {
    value.is_null() && GUARDS.contains(&key)
}

/// Refuses a guard that is null.
pub fn check_nulls(settings: &Settings) -> Result<()> {
    for (key, value) in settings {
        if is_null(key, value) {
            return Err(null_guard().at(key));
        }
        if TABLES.contains(&key.as_str()) {
            let tables = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            let mut tables = tables.iter().filter_map(|table| table.as_object());
            tables.try_for_each(check_nulls).map_err(|error| error.at(key))?;
        }
    }
    Ok(())
}

/// Refuses an entry of `allow` that would not match what its author meant. The entry is not
/// quoted, since a URL may hold a token.
pub(crate) fn check_prefix(prefix: &str) -> Result<()> {
    let any_segment = |test: fn(&str) -> bool| prefix.split('/').any(test);
    let fault = match () {
        () if prefix.len() > 1 && !any_segment(|segment| !segment.is_empty()) => {
            "has only slashes; / allows all"
        }
        () if prefix.trim() != prefix || prefix.contains(char::is_control) => {
            "has a space at an end, or a line break; write a space that is meant as %20"
        }
        () if !prefix.starts_with('/') && prefix.contains("://") => {
            "is a URL; give only the path that follows the session's endpoint"
        }
        () if prefix.starts_with('\\') => "starts with a backslash; paths have forward slashes",
        () if prefix.contains(",/") || prefix.contains(", /") => {
            "holds several paths; make each an entry of the list"
        }
        () if any_segment(|segment| segment.ends_with('*') || ["#", "+"].contains(&segment)) => {
            "has a wildcard, but a prefix covers all beneath it without one; write a * # or + that \
             is part of a name as %2A, %23 or %2B"
        }
        () if prefix.contains('?') => "has a query; write a ? that is part of a name as %3F",
        () if any_segment(|segment| [".", ".."].contains(&segment)) => {
            "has . or .. as a segment; write the path in full"
        }
        () if prefix.contains("${") || prefix.contains("{{") => {
            "has a variable that nothing has filled in"
        }
        () => return Ok(()),
    };
    Err(Error::invalid(fault))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value as Json, json};

    use crate::Spec;

    fn session(mut changes: Json) -> Json {
        for side in ["consumer", "provider"] {
            changes[side]["protocol"] = "test".into();
        }
        changes
    }

    #[test]
    fn a_null_guard_is_refused_by_name() {
        for (changes, name) in [
            (json!({"token": null}), "token"),
            (json!({"allow": null}), "allow"),
            (json!({"readOnly": null}), "readOnly"),
            (json!({"token": "t", "tokenExpires": null}), "tokenExpires"),
            (json!({"consumer": {"psk": null}}), "consumer: psk"),
            (json!({"consumer": {"users": null}}), "consumer: users"),
            (json!({"consumer": {"responseTopics": null}}), "consumer: responseTopics"),
            (json!({"provider": {"expose": null}}), "provider: expose"),
            (json!({"provider": {"reverseConnect": {"serverUri": null}}}), "serverUri"),
            (json!({"fallbacks": [{"protocol": "a", "securityMode": null}]}), "securityMode"),
        ] {
            let detail = Spec::from_document(session(changes)).unwrap_err().detail;
            assert!(detail.contains(&format!("{name}: is null")), "{detail}");
        }
    }

    #[test]
    fn a_null_that_opens_nothing_counts_as_absent() {
        let provider = json!({"password": null, "twins": [{"token": null}]});
        let changes =
            json!({"id": null, "idleTimeout": null, "outbox": null, "provider": provider});
        Spec::from_document(session(changes)).unwrap();
    }

    #[test]
    fn a_mistyped_prefix_is_refused_by_its_position() {
        let slips = ["//", " /a", "/a\r", "http://hub/s/a", "\\a", "/a, /b", "/a/*", "/a*", "/a/#"];
        for slip in slips.into_iter().chain(["/a?token=x", "/a/../b", "/${LINE}/a"]) {
            let refusal = Spec::from_document(session(json!({"allow": ["/", slip]})));
            assert!(refusal.unwrap_err().detail.starts_with("allow[1]: "), "{slip}");
        }
        let sound = ["/", "a/b/", "/2/s=A,B", "/Line 1/No#1", "/a/%2A", "//a", "/a/$value"];
        Spec::from_document(session(json!({"allow": sound}))).unwrap();
    }

    #[test]
    fn what_is_stored_still_opens() {
        let stored = json!({"token": null, "allow": ["/a/*"], "provider": {"expose": null}});
        let spec: Spec = serde_json::from_value(session(stored)).unwrap();
        assert_eq!(spec.allowed_paths().unwrap().unwrap().len(), 1);
    }
}
