//! Which of a session's secrets a change may keep: only those that stay at their address.

use serde_json::Value as Json;
use spokewise_core::{Error, Result};

use crate::Sessions;
use crate::catalogue::{Catalogue, Spoke, Spokes};
use crate::placeholder::{self, is_placeholder};
use crate::secrets::{Mention, Stated, covers};
use crate::spec::{Side, Spec, provider_name};

/// The settings beside a URL that decide who gets a secret. With `reverseConnect`, whoever calls the
/// hub is taken for the device. At a broker, the secret goes to whoever reads the `requestTopic`.
const ROUTING: [&str; 2] = ["reverseConnect", "requestTopic"];

/// A secret that a session names, with the URLs that get it.
pub(crate) struct Reference {
    /// Such as `provider: password`.
    pub place: String,
    pub name: String,
    pub destinations: Vec<String>,
}

/// Whether a side has the `Host` header of the earlier one, by which a proxy chooses the server.
fn keeps_host(side: &Side, earlier: &Side) -> bool {
    let [these, those] = [side, earlier].map(|side| {
        let headers = side.settings.get("headers").and_then(Json::as_object).into_iter().flatten();
        headers.filter(|(name, _)| name.eq_ignore_ascii_case("host")).collect::<Vec<_>>()
    });
    side.settings.get("headers").is_some_and(is_placeholder)
        || these.len() == those.len()
            && these.iter().zip(&those).all(|(this, that)| this == that || is_placeholder(this.1))
}

impl<T: Spoke + ?Sized> Catalogue<T> {
    fn is_same_address(&self, one: &Side, other: &Side) -> bool {
        let [these, those] = [one, other].map(|side| self.identity(side).destinations);
        let is_same = |(this, that): (&String, &String)| {
            this == that || covers(this, that) && covers(that, this)
        };
        let is_same_route =
            ROUTING.iter().all(|key| one.settings.get(*key) == other.settings.get(*key))
                && keeps_host(one, other);
        one.protocol.eq_ignore_ascii_case(&other.protocol)
            && these.len() == those.len()
            && these.iter().zip(&those).all(is_same)
            && (these.is_empty() || is_same_route)
    }

    /// The earlier side that this one continues. Fall-backs may have changed places.
    fn predecessor<'a>(&self, side: &Side, index: usize, earlier: &[&'a Side]) -> Option<&'a Side> {
        let mut same = earlier.iter().copied().enumerate().collect::<Vec<_>>();
        same.retain(|(_, other)| self.is_same_address(side, other));
        let shown = self.without_secrets(side, false);
        let is_unchanged = |other: &Side| self.without_secrets(other, false) == shown;
        let best = same.iter().max_by_key(|(at, other)| (is_unchanged(other), *at == index))?;
        (same.len() == 1 || best.0 == index || is_unchanged(best.1)).then_some(best.1)
    }

    fn keep_secrets(&self, side: &mut Side, index: usize, earlier: &[&Side]) -> Result<()> {
        let (usage, same) = (self.secret_use(side), self.predecessor(side, index, earlier));
        for (key, value) in side.settings.iter_mut().filter(|(key, _)| usage.is_secret(key)) {
            let stored = |side: &'_ Side| side.settings.contains_key(key);
            if !placeholder::fill(value, same.and_then(|same| same.settings.get(key))) {
                let has_moved = same.is_none() && earlier.iter().copied().any(stored);
                return Err(Error::invalid(match has_moved {
                    true => {
                        "a secret is kept only for the address that it was given for; give it again"
                    }
                    false => "there is no secret to keep here; give one",
                })
                .at(key));
            }
        }
        Ok(())
    }

    /// The secrets that a side names, without those that its predecessor names in the same place.
    fn references(&self, side: &Side, at: (usize, &str), earlier: &[&Side]) -> Vec<Reference> {
        let usage = self.secret_use(side);
        let same = self.predecessor(side, at.0, earlier);
        let known = same.map(|same| usage.references(&same.settings)).unwrap_or_default();
        let new = usage.references(&side.settings).into_iter().filter(|one| !known.contains(one));
        let reference = |Mention { key, name, .. }| Reference {
            place: format!("{}: {key}", at.1),
            name,
            destinations: usage.destinations.clone(),
        };
        new.map(reference).collect()
    }
}

fn sides(spec: Option<&Spec>) -> (Vec<&Side>, Vec<&Side>) {
    spec.map(|spec| (vec![&spec.consumer], spec.providers().collect())).unwrap_or_default()
}

impl Spokes {
    /// Puts the secrets of the `earlier` settings in the place of the placeholders.
    pub(crate) fn keep_secrets(&self, spec: &mut Spec, earlier: Option<&Spec>) -> Result<()> {
        if let Some(Stated::Kept { keep }) = spec.token {
            let token = earlier.and_then(|earlier| earlier.token.clone()).filter(|_| keep);
            let absent = || Error::invalid("token: there is no secret to keep here; give one");
            spec.token = Some(token.ok_or_else(absent)?);
        }
        let (consumers, providers) = sides(earlier);
        let kept = self.faces.keep_secrets(&mut spec.consumer, 0, &consumers);
        kept.map_err(|error| error.at("consumer"))?;
        let all = std::iter::once(&mut spec.provider).chain(&mut spec.fallbacks);
        all.enumerate().try_for_each(|(index, side)| {
            let kept = self.connectors.keep_secrets(side, index, &providers);
            kept.map_err(|error| error.at(provider_name(index)))
        })
    }

    /// The secrets that a session names, without those that `earlier` names for the same use.
    pub(crate) fn references(&self, spec: &Spec, earlier: Option<&Spec>) -> Vec<Reference> {
        let (consumers, providers) = sides(earlier);
        let mut all = self.faces.references(&spec.consumer, (0, "consumer"), &consumers);
        for (index, side) in spec.providers().enumerate() {
            all.extend(self.connectors.references(
                side,
                (index, &provider_name(index)),
                &providers,
            ));
        }
        if let Some(Stated::Named { name }) = &spec.token
            && earlier.is_none_or(|earlier| earlier.token != spec.token)
        {
            let (place, name) = ("token".to_owned(), name.clone());
            all.push(Reference { place, name, destinations: Vec::new() });
        }
        all
    }
}

impl Sessions {
    /// A session from the file may use any secret. So what a caller of the API adds to one is
    /// checked against the grants here.
    pub(crate) async fn require_grants(&self, spec: &Spec, earlier: &Spec) -> Result<()> {
        let added = self.spokes.references(spec, Some(earlier));
        let secrets = self.secrets();
        let checking = secrets.read(move |secrets| {
            added.iter().try_for_each(|Reference { place, name, destinations }| {
                secrets.value(name, destinations, false).map(drop).map_err(|error| error.at(place))
            })
        });
        checking.await
    }
}
