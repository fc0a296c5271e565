//! The protocols that the console offers, as their spokes describe them.

use serde_json::{Value as Json, json};
use spokewise_core::Profile;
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
    all.into_iter().map(|(name, profile)| (name, entry(&profile))).collect()
}

fn entry(profile: &Profile) -> Json {
    let mut entry = json!(profile);
    if let Some(key) = profile.exposes_by {
        entry["exposesBy"] = key.into();
    }
    entry
}
