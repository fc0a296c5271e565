//! The spokes that this hub has, and what they say about a session's settings.

use std::sync::Arc;

use serde_json::json;
use spokewise_core::{Connector, Error, Face, Identity, Profile, Result, Settings, excerpt};

use crate::placeholder::conceal;
use crate::secrets::SecretUse;
use crate::spec::{BASE_PATH, Side, Spec, short_digest};

/// What faces and connectors both say about themselves.
pub trait Spoke {
    fn secrets(&self) -> &'static [&'static str];
    fn profile(&self) -> Profile;
    fn identity(&self, settings: &Settings) -> Identity;

    /// Where these settings may name secrets, and who would get them.
    fn secret_use(&self, settings: &Settings) -> SecretUse {
        SecretUse {
            keys: self.secrets(),
            members: self.profile().secret_members,
            destinations: self.identity(settings).destinations,
        }
    }
}

macro_rules! describes_itself {
    ($($role:ident),*) => {$(
        impl Spoke for dyn $role {
            fn secrets(&self) -> &'static [&'static str] {
                $role::secrets(self)
            }

            fn profile(&self) -> Profile {
                $role::profile(self)
            }

            fn identity(&self, settings: &Settings) -> Identity {
                $role::identity(self, settings)
            }
        }
    )*};
}
describes_itself!(Face, Connector);

/// The faces, or the connectors, by protocol.
pub struct Catalogue<T: ?Sized>(Vec<(&'static str, Arc<T>)>);

impl<T: ?Sized> Default for Catalogue<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Spoke + ?Sized> Catalogue<T> {
    pub fn add(&mut self, protocol: &'static str, spoke: Arc<T>) {
        self.0.push((protocol, spoke));
    }

    pub fn all(&self) -> impl Iterator<Item = (&'static str, &Arc<T>)> {
        self.0.iter().map(|(name, spoke)| (*name, spoke))
    }

    pub fn find(&self, protocol: &str) -> Result<(&'static str, &Arc<T>)> {
        self.all().find(|(name, _)| name.eq_ignore_ascii_case(protocol)).ok_or_else(|| {
            let names: Vec<_> = self.all().map(|(name, _)| name).collect();
            let (protocol, names) = (excerpt(protocol), names.join(", "));
            Error::invalid(format!("the protocol {protocol} is not one of {names}"))
        })
    }

    /// The protocol that a URL on the command line means. An unknown scheme stands for itself.
    pub fn protocol_of<'a>(&self, url: &'a str) -> &'a str {
        let scheme = url.split_once("://").map_or("", |(scheme, _)| scheme);
        let chosen = self.all().find(|(_, spoke)| spoke.profile().schemes.contains(&scheme));
        chosen.map_or(scheme, |(name, _)| name)
    }

    /// A protocol that this hub lacks has an empty identity.
    pub fn identity(&self, side: &Side) -> Identity {
        let spoke = self.find(&side.protocol);
        spoke.map(|(_, spoke)| spoke.identity(&side.settings)).unwrap_or_default()
    }

    /// A protocol that this hub lacks has no place for secrets.
    pub(crate) fn secret_use(&self, side: &Side) -> SecretUse {
        let spoke = self.find(&side.protocol);
        spoke.map(|(_, spoke)| spoke.secret_use(&side.settings)).unwrap_or_default()
    }

    /// Returns the side with a placeholder for each secret. Unless the settings `are_valid`, a
    /// secret may lie anywhere in a setting that holds several, which is then hidden as a whole.
    pub fn without_secrets(&self, side: &Side, are_valid: bool) -> Side {
        let mut shown = side.clone();
        // An older hub stored such nulls as absent, and they could not be put back.
        shown.settings.retain(|key, value| !crate::guards::is_null(key, value));
        match self.find(&side.protocol) {
            Ok((_, spoke)) => {
                // For a spoke that does not describe itself, the places are only a guess.
                let knows_places = are_valid && !spoke.profile().title.is_empty();
                conceal(&mut shown.settings, &spoke.secret_use(&side.settings), knows_places);
            }
            // Any setting may be a secret.
            Err(_) => shown.settings.clear(),
        }
        shown
    }

    /// The names of the side's settings that hold secrets.
    pub fn secret_keys<'a>(&self, side: &'a Side) -> impl Iterator<Item = &'a String> {
        let (usage, is_known) = (self.secret_use(side), self.find(&side.protocol).is_ok());
        side.settings.keys().filter(move |key| !is_known || usage.is_secret(key))
    }
}

#[derive(Default)]
pub struct Spokes {
    pub faces: Catalogue<dyn Face>,
    pub connectors: Catalogue<dyn Connector>,
}

impl Spokes {
    /// Whether every hub of a cluster has the session's face.
    pub fn is_served_everywhere(&self, spec: &Spec) -> bool {
        self.faces.identity(&spec.consumer).runs_on_every_hub
    }

    /// Whether the session keeps anything or does anything unasked, and so must run on one hub.
    pub fn needs_owner(&self, spec: &Spec) -> bool {
        !self.is_served_everywhere(spec)
            || spec.outbox.is_some()
            || spec.idle_timeout.is_some()
            || !spec.providers().all(|side| self.connectors.identity(side).runs_on_every_hub)
    }

    /// A digest that stays the same for as long as a path means the same place. Stored writes hold it.
    pub fn destination(&self, Spec { provider, .. }: &Spec) -> String {
        // Format 1 lists these settings by position. Any others follow by name.
        const POSITIONS: [&str; 5] = ["url", BASE_PATH, "set", "unitId", "devices"];
        let mut named = self.connectors.identity(provider).settings;
        named.extend(provider.settings.get(BASE_PATH).map(|path| (BASE_PATH.into(), path.clone())));
        let listed = POSITIONS.map(|key| named.remove(key));
        named.sort_keys();
        let mut place = vec![json!(provider.protocol.to_ascii_lowercase()), json!(listed)];
        place.extend((!named.is_empty()).then(|| named.into()));
        short_digest(&json!(place).to_string())
    }
}
