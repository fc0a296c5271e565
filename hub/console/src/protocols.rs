//! The protocols that the console offers, as their spokes describe them.

use serde_json::{Value as Json, json};
use spokewise_sessions::{Catalogue, Spoke, Spokes};

/// The protocols to offer first. Any others follow.
pub struct Order {
    pub providers: &'static [&'static str],
    pub consumers: &'static [&'static str],
}

pub fn describe(spokes: &Spokes, order: &Order) -> Json {
    json!({
        "providers": profiles(&spokes.connectors, order.providers),
        "consumers": profiles(&spokes.faces, order.consumers),
    })
}

fn profiles(catalogue: &Catalogue<impl Spoke + ?Sized>, first: &[&str]) -> Json {
    let mut all: Vec<_> = catalogue.all().map(|(name, spoke)| (name, spoke.profile())).collect();
    all.retain(|(_, profile)| !profile.title.is_empty());
    all.sort_by_key(|(name, _)| {
        first.iter().position(|listed| listed == name).unwrap_or(first.len())
    });
    all.into_iter().map(|(name, profile)| (name, json!(profile))).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use spokewise_core::{Identity, Profile, Settings};

    use super::*;

    struct Described(Profile);

    impl Spoke for Described {
        fn secrets(&self) -> &'static [&'static str] {
            &[]
        }

        fn profile(&self) -> Profile {
            self.0.clone()
        }

        fn identity(&self, _: &Settings) -> Identity {
            Identity::default()
        }
    }

    #[test]
    fn the_listed_protocols_come_first_and_one_without_a_title_is_not_offered() {
        let mut catalogue = Catalogue::default();
        for (name, title) in [("a", "A"), ("hidden", ""), ("b", "B"), ("c", "C")] {
            catalogue.add(name, Arc::new(Described(Profile::new(title, ""))));
        }
        let offered = profiles(&catalogue, &["c", "absent"]);
        assert_eq!(offered.as_object().unwrap().keys().collect::<Vec<_>>(), ["c", "a", "b"]);
    }

    #[test]
    fn an_entry_names_the_setting_that_exposes_candidates() {
        let profile = Profile::new("A", "About").secret_members(&["psk.*"]).exposes_by("expose");
        let expected = json!({"title": "A", "about": "About", "fields": [], "exposesBy": "expose"});
        assert_eq!(json!(profile), expected);
    }
}
