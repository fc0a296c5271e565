//! The rules for names, addresses and paths, which are the same in both versions of Arrowhead.

use spokewise_core::{Error, Result, Target, excerpt};

/// The service that a translator registers in version 4.
pub const TRANSLATION_SERVICE: &str = "translation-service";
pub const MAX_NAME_LENGTH: usize = 63;
pub const SCHEMES: &[(&str, u16)] = &[
    ("http", 80),
    ("https", 443),
    ("ws", 80),
    ("coap", 5683),
    ("coaps", 5684),
    ("mqtt", 1883),
    ("mqtts", 8883),
    ("opc.tcp", 4840),
];

pub fn is_kebab_case(name: &str) -> bool {
    name.len() <= MAX_NAME_LENGTH
        && name.starts_with(|first: char| first.is_ascii_lowercase())
        && !name.ends_with('-')
        && name.chars().all(|letter| matches!(letter, 'a'..='z' | '0'..='9' | '-'))
}

/// Builds a URL from parts that another system gave. No part can change the meaning of another.
pub fn url(scheme: &str, address: &str, port: u16, path: &str) -> Result<String> {
    let host = address.trim().trim_matches(['[', ']']).to_owned();
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-._:".contains(letter);
    if host.is_empty() || !host.chars().all(is_plain) {
        return Err(Error::invalid(format!("{} is not an address or a name", excerpt(address))));
    }
    if port == 0 {
        return Err(Error::invalid("the port must be 1 to 65535"));
    }
    let url = Target { scheme: scheme.to_owned(), host, port, path: checked_path(path)? };
    Target::parse(&url.to_string(), SCHEMES).map(|target| target.to_string())
}

pub fn checked_path(path: &str) -> Result<String> {
    if !path.is_empty() && !path.starts_with('/') || path.contains(char::is_control) {
        let path = excerpt(path);
        return Err(Error::invalid(format!("the path {path} must be printable and start with /")));
    }
    Ok(path.to_owned())
}

#[cfg(test)]
mod tests {
    use super::url;

    #[test]
    fn no_part_of_a_url_can_pass_for_another() {
        assert_eq!(url("coap", "::1", 9, "/a").unwrap(), "coap://[::1]:9/a");
        for address in ["", "a@b", "a/b", "a:80", "a#", "a b"] {
            assert!(url("http", address, 80, "").is_err(), "{address}");
        }
        for path in ["@other", ".other/", "/a?b", "/a\n"] {
            assert!(url("http", "plc", 80, path).is_err(), "{path}");
        }
    }
}
