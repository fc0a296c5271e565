//! Recognises a device's login page, which many devices send with a status of success.

use reqwest::Url;
use spokewise_core::Opaque;

/// These name a login page only in its address.
const ADDRESS_WORDS: &[&str] = &["auth", "authorize", "oauth", "oauth2", "sso"];
const WORDS: &[&str] = &["login", "logon", "signin", "signon"];
const STEMS: &[&str] = &["anmeld", "authenticat"];
/// On a longer page, such a word may be only a link in a menu.
const SHORT_PAGE: usize = 1024;
const MAX_READ: usize = 256 << 10;

/// The provider's own URL does not count, since an API may lie beneath `/auth`.
pub fn is_address(base: &Url, url: &Url) -> bool {
    let beneath = url.path().strip_prefix(base.path().trim_end_matches('/'));
    let path = beneath.filter(|rest| rest.is_empty() || rest.starts_with('/'));
    let words =
        words(&[path.unwrap_or(url.path()), "/", url.fragment().unwrap_or_default()].concat());
    speak_of_login(&words) || words.iter().any(|word| ADDRESS_WORDS.contains(&word.as_str()))
}

/// Splits text at signs, and where a capital follows a small letter.
fn words(text: &str) -> Vec<String> {
    let (mut spaced, mut last) = (String::new(), ' ');
    for letter in text.chars() {
        if last.is_ascii_lowercase() && letter.is_ascii_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if letter.is_ascii_alphanumeric() { letter.to_ascii_lowercase() } else { ' ' });
        last = letter;
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

fn speak_of_login(words: &[String]) -> bool {
    let is_login = |word: &String| {
        let word = word.strip_suffix("page").or(word.strip_suffix("form")).unwrap_or(word);
        // An analog input is no login.
        WORDS.iter().any(|login| word.ends_with(login)) && !word.contains("alog")
            || STEMS.iter().any(|stem| word.starts_with(stem))
    };
    words.iter().any(is_login) || words.windows(2).any(|pair| WORDS.contains(&&*pair.concat()))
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
    let page = String::from_utf8_lossy(&body.bytes[..body.bytes.len().min(MAX_READ)]);
    let (small, has_word) = (page.to_ascii_lowercase(), |text: &str| speak_of_login(&words(text)));
    let title = small.split_once("<title").and_then(|(_, rest)| rest.split_once("</title"));
    let is_about_login = title.is_some_and(|(title, _)| has_word(title))
        || page.len() < SHORT_PAGE && has_word(&page);
    match small.replace([' ', '"', '\''], "").contains("type=password") {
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
        let is_login = |path| {
            let url = |path| format!("http://device{path}").parse::<Url>().unwrap();
            is_address(&url("/auth/api"), &url(path))
        };
        for path in
            ["/login", "/Login.htm?to=a", "/users/sign_in", "/#/login", "/cgi/userlogin", "/auth"]
        {
            assert!(is_login(path), "{path}");
        }
        for path in ["/", "/author", "/loginfo", "/result?from=login", "/signing"] {
            assert!(!is_login(path), "{path}");
        }
        for path in ["/analog_in/1", "/analogIn", "/analogin", "/auth/api/speed"] {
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
        assert_eq!(of("text/html", "<title>Analog Inputs</title>Log interval"), Likeness::None);
        assert_eq!(of("application/json", r#"{"login": 1}"#), Likeness::None);
    }
}
