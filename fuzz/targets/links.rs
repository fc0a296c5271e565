//! CoRE link format: links survive being written again, and a filter finds what a link has.

#![no_main]

use spokewise_core::Query;
use spokewise_payload::link::{self, Link};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut links = link::decode(text);
    for link in &links {
        let target = ("href".to_owned(), link.target.clone());
        let attributes = link.attributes.iter().filter(|(key, _)| key != "href").cloned();
        assert!(link.matches(&Query(attributes.chain([target]).collect())));
    }
    let again = link::decode(&link::encode(&links));
    // `obs` is written with no value, and a control character as a space.
    for (key, value) in links.iter_mut().flat_map(|link| &mut link.attributes) {
        *value = if key == "obs" { String::new() } else { value.replace(char::is_control, " ") };
    }
    assert_eq!(again, links);

    // No title can end its own link, or add another.
    let titled = [Link::new("/a".into(), &[("title", &text.replace(char::is_control, " "))])];
    assert_eq!(link::decode(&link::encode(&titled)), titled);
});
