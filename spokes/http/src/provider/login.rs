//! Recognises a device's login page, which many devices send with a status of success.

use reqwest::Url;
use spokewise_core::Opaque;

/// The words of a login page's address, once hyphens and underscores are taken out.
const ADDRESS_WORDS: &[&str] =
    &["auth", "authenticate", "authentication", "authorize", "oauth", "oauth2", "sso"];
const WORDS: &[&str] = &["login", "logon", "signin", "signon", "anmeld", "authenticat"];
/// On a longer page, such a word may be only a link in a menu.
const SHORT_PAGE: usize = 1024;

pub fn is_address(url: &Url) -> bool {
    let address = [url.path(), "/", url.fragment().unwrap_or_default()].concat();
    let address = address.to_ascii_lowercase().replace(['-', '_'], "");
    address.split(|letter: char| !letter.is_ascii_alphanumeric()).any(|word| {
        // `loginfo` and `signing` are other words.
        let is_login = |login: &&str| word.ends_with(login) || word == format!("{login}page");
        ADDRESS_WORDS.contains(&word) || WORDS.iter().any(is_login)
    })
}

/// How much a body looks like a login page.
#[derive(Debug, PartialEq, PartialOrd)]
pub enum Likeness {
    None,
    /// It has a password field, or is about logging in.
    Some,
    /// It has both.
    Strong,
}

pub fn likeness(body: &Opaque) -> Likeness {
    let is_html = match &body.media_type {
        Some(media_type) => media_type.is("text/html") || media_type.is("application/xhtml+xml"),
        None => body.bytes.trim_ascii_start().starts_with(b"<"),
    };
    if !is_html {
        return Likeness::None;
    }
    let page = String::from_utf8_lossy(&body.bytes).to_ascii_lowercase();
    let page = page.replace([' ', '-', '_', '"', '\''], "");
    let has_word = |text: &str| WORDS.iter().any(|word| text.contains(word));
    let title = page.split_once("<title").and_then(|(_, rest)| rest.split_once("</title"));
    let is_about_login = title.is_some_and(|(title, _)| has_word(title))
        || page.len() < SHORT_PAGE && has_word(&page);
    match page.contains("type=password") {
        true if has_word(&page) => Likeness::Strong,
        false if !is_about_login => Likeness::None,
        _ => Likeness::Some,
    }
}

#[cfg(test)]
mod tests {
    use spokewise_core::MediaType;

    use super::*;

    #[test]
    fn a_login_address_is_known_by_a_whole_word() {
        let is_login = |path| is_address(&format!("http://device{path}").parse().unwrap());
        for path in ["/login", "/Login.htm?to=a", "/users/sign_in", "/#/login", "/cgi/userlogin"] {
            assert!(is_login(path), "{path}");
        }
        for path in ["/", "/author", "/loginfo", "/result?from=login", "/signing"] {
            assert!(!is_login(path), "{path}");
        }
    }

    #[test]
    fn a_page_is_judged_by_its_password_field_and_its_title() {
        let of = |media_type, text: &str| {
            let media_type = Some(MediaType::new(media_type));
            likeness(&Opaque { bytes: text.to_owned().into(), media_type })
        };
        let long = "x".repeat(SHORT_PAGE);
        assert_eq!(of("text/html", "<input type='password'> Sign in"), Likeness::Strong);
        assert_eq!(of("text/html", &format!("<title>Log in</title>{long}")), Likeness::Some);
        assert_eq!(
            of("text/html", &format!("<title>Lamp</title><a>Login</a>{long}")),
            Likeness::None
        );
        assert_eq!(of("application/json", r#"{"login": 1}"#), Likeness::None);
    }
}
