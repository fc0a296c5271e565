//! Names the devices that a session's paths lead to, so that a stored write goes to no other.

use std::sync::Arc;

use serde_json::{Value as Json, json};
use spokewise_core::{Path, Provider};
use spokewise_outbox::{Device, Route};

use crate::catalogue::Spokes;
use crate::spec::{BASE_PATH, Side, Spec, short_digest};

/// Each stored write holds the label.
const MAX_LABEL_LENGTH: usize = 120;

fn base_of(side: &Side) -> Path {
    side.settings.get(BASE_PATH).and_then(|path| path.as_str()?.parse().ok()).unwrap_or_default()
}

/// The order of an object's keys means nothing.
fn digest(mut document: Json) -> String {
    document.sort_all_objects();
    short_digest(&document.to_string())
}

/// Neither a slash at the end nor the case of the host makes another device.
fn plain_url(url: &str) -> String {
    let end_of_host = url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at);
    let (origin, path) = url.split_at(end_of_host);
    origin.to_ascii_lowercase() + path.trim_end_matches('/')
}

impl Spokes {
    /// A digest that stays the same for as long as each of the session's paths leads where it did.
    pub fn route_name(&self, spec: &Spec) -> String {
        digest(spec.providers().map(|side| self.device_name(side)).collect())
    }

    /// `providers` are the session's own, in their order.
    pub(crate) fn route(&self, spec: &Spec, providers: Vec<Arc<dyn Provider>>) -> Route {
        let identity = self.connectors.identity(&spec.provider);
        let label = identity.label.unwrap_or_else(|| spec.provider.protocol.clone());
        let label = match base_of(&spec.provider) {
            root if root == Path::default() => label,
            base => format!("{label} under {base}"),
        };
        let devices = spec.providers().zip(providers);
        let devices =
            devices.map(|(side, provider)| Device { identity: self.device_name(side), provider });
        Route {
            label: label.chars().take(MAX_LABEL_LENGTH).collect(),
            name: self.route_name(spec),
            devices: devices.collect(),
            format_1: self.released_destinations(spec),
            layout: self.layout(spec),
        }
    }

    /// What decides where a write goes, and is not in the first release's digest.
    pub(crate) fn layout(&self, spec: &Spec) -> String {
        let fallbacks: Vec<_> = spec.fallbacks.iter().map(|side| self.device_name(side)).collect();
        digest(json!([self.connectors.identity(&spec.provider).addressing, fallbacks]))
    }

    /// Stored writes hold this, so its formula must not change.
    fn device_name(&self, side: &Side) -> String {
        let mut identity = self.connectors.identity(side);
        if let Some(Json::String(url)) = identity.settings.get_mut("url") {
            *url = plain_url(url);
        }
        let (protocol, base) = (side.protocol.to_ascii_lowercase(), base_of(side).to_string());
        digest(json!([protocol, base, identity.settings, identity.addressing]))
    }

    /// The first release's digest, and those that it gives with and without a trailing slash.
    fn released_destinations(&self, spec: &Spec) -> Vec<String> {
        let url = spec.provider.settings.get("url").and_then(Json::as_str);
        let bare = url.map(|url| url.trim_end_matches('/'));
        let others = bare.into_iter().flat_map(|bare| [bare.to_owned(), format!("{bare}/")]);
        let others = others.map(|url| {
            let mut respelt = spec.clone();
            respelt.provider.settings.insert("url".to_owned(), url.into());
            self.destination(&respelt)
        });
        std::iter::once(self.destination(spec)).chain(others).collect()
    }
}
