//! Decides which response topics a requester may name.
//!
//! An answer is published with the hub's login. A requester who names a device's command topic
//! would make the hub do what neither the broker nor the session allows that requester.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spokewise_core::{Error, Result, excerpt};

use crate::topic::{filter_matches, is_filter};
use crate::{Broker, Link};

const MAX_FILTERS: usize = 1000;
const ANSWER_LEVELS: [&str; 8] =
    ["answer", "answers", "reply", "replies", "res", "resp", "response", "responses"];
/// The levels at which common devices and conventions take commands.
const COMMAND_LEVELS: [&str; 10] =
    ["set", "cmd", "cmnd", "command", "commands", "control", "rpc", "write", "ncmd", "dcmd"];

/// Faces and providers do not know each other, so this table is shared by the whole process.
static DEVICES: Mutex<Vec<Weak<DeviceTopics>>> = Mutex::new(Vec::new());

/// The topics that a provider publishes to. They count as devices' for as long as this is kept.
pub struct DeviceTopics {
    link: tokio::sync::watch::Receiver<Link>,
    base: Vec<String>,
}

impl DeviceTopics {
    /// Covers `base` and all under it. Without levels it covers the whole broker.
    pub fn register(broker: &Broker, base: &[impl ToString]) -> Arc<Self> {
        let base = base.iter().map(ToString::to_string).collect();
        let topics = Arc::new(Self { link: broker.link.clone(), base });
        let mut all = DEVICES.lock();
        all.retain(|known| known.strong_count() > 0);
        all.push(Arc::downgrade(&topics));
        topics
    }

    /// One broker may have several addresses, so a base counts on all brokers.
    fn covers(&self, link: &Link, levels: &[&str]) -> bool {
        match self.base.len() {
            0 => is_same_broker(&self.link.borrow(), link),
            depth => levels.get(..depth).is_some_and(|first| *first == *self.base),
        }
    }
}

/// Another port of a host is taken for another listener of its broker, except on loopback.
fn is_same_broker(one: &Link, other: &Link) -> bool {
    one.authority == other.authority
        || one.address.zip(other.address).is_some_and(|(one, other)| {
            match [one, other].map(|address| address.ip().to_canonical()) {
                [first, second] if first.is_loopback() && second.is_loopback() => {
                    one.port() == other.port()
                }
                [first, second] => first == second,
            }
        })
}

/// The setting `responseTopics`.
#[derive(Debug, Clone, Default)]
pub struct ResponseTopics(Option<Vec<String>>);

impl ResponseTopics {
    pub fn new(filters: Option<Vec<String>>) -> Result<Self> {
        if filters.iter().flatten().count() > MAX_FILTERS {
            return Err(Error::invalid(format!("responseTopics: takes {MAX_FILTERS} at most")));
        }
        match filters.iter().flatten().find(|filter| !is_filter(filter)) {
            Some(faulty) => Err(Error::invalid(format!(
                "responseTopics: {} is not a topic filter",
                excerpt(faulty)
            ))),
            None => Ok(Self(filters)),
        }
    }

    /// Fails unless the hub may answer at `topic`. `prefix` starts the topics of the face, and
    /// `is_trusted` says that the requester may write anywhere through it.
    pub fn check(&self, link: &Link, prefix: &str, topic: &str, is_trusted: bool) -> Result<()> {
        let levels = || topic.split('/').collect::<Vec<_>>();
        let fault = match &self.0 {
            Some(filters) if filters.iter().any(|one| filter_matches(one, &levels(), false)) => {
                None
            }
            Some(_) => Some("is not among the responseTopics"),
            None if is_trusted || is_for_answers(prefix, topic) => None,
            None => may_be_devices(link, &levels()).then_some(
                "may be a device's; use one under answers/, or list it in responseTopics",
            ),
        };
        fault.map_or(Ok(()), |fault| {
            Err(Error::invalid(format!("the response topic {fault}; nothing was done")))
        })
    }
}

fn is_among(names: &[&str], level: &str) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(level))
}

/// Only a topic's start counts, since devices subscribe to all that is under their own topic.
fn is_for_answers(prefix: &str, topic: &str) -> bool {
    let within = topic.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('/'));
    let mut firsts = within.into_iter().chain([topic]).filter_map(|rest| rest.split('/').next());
    firsts.any(|level| is_among(&ANSWER_LEVELS, level))
}

fn may_be_devices(link: &Link, levels: &[&str]) -> bool {
    // A usual way to name the answers to `cmd/app/req` is `cmd/app/res`.
    let is_command = levels.iter().any(|level| is_among(&COMMAND_LEVELS, level))
        && !levels.last().is_some_and(|last| is_among(&ANSWER_LEVELS, last));
    is_command
        || DEVICES.lock().iter().filter_map(Weak::upgrade).any(|known| known.covers(link, levels))
}

#[cfg(test)]
mod tests {
    use tokio::sync::watch;

    use super::*;

    fn link(name: &str, address: &str) -> Link {
        Link { authority: name.into(), address: address.parse().ok(), ..Link::default() }
    }

    fn register(link: Link, base: &[&str]) -> Arc<DeviceTopics> {
        let base = base.iter().map(ToString::to_string).collect();
        let topics = Arc::new(DeviceTopics { link: watch::channel(link).1, base });
        DEVICES.lock().push(Arc::downgrade(&topics));
        topics
    }

    fn allows(link: &Link, topic: &str) -> bool {
        ResponseTopics::default().check(link, "panel", topic, false).is_ok()
    }

    #[test]
    fn a_providers_topics_are_refused_on_any_broker_for_as_long_as_it_lives() {
        let (provider, face) = (register(link("a", ""), &["site", "1"]), link("b", ""));
        assert!(!allows(&face, "site/1/pump") && !allows(&face, "site/1/pump/reply"));
        assert!(allows(&face, "site/10/pump") && allows(&face, "mine"));
        assert!(ResponseTopics::default().check(&face, "panel", "site/1/pump", true).is_ok());
        drop(provider);
        assert!(allows(&face, "site/1/pump"));
    }

    #[test]
    fn a_provider_of_a_whole_broker_leaves_only_the_topics_that_are_named_for_answers() {
        let _provider = register(link("whole:1883", "192.0.2.1:1883"), &[]);
        for same in [link("whole:1883", ""), link("alias:8883", "192.0.2.1:8883")] {
            assert!(["answers/7", "Reply", "panel/answer"].iter().all(|to| allows(&same, to)));
            assert!(!["mine", "pump/reply", "panel/pump"].iter().any(|to| allows(&same, to)));
        }
        assert!(allows(&link("other:1883", "192.0.2.2:1883"), "mine"));
    }

    #[test]
    fn usual_command_topics_are_refused_with_no_provider() {
        let face = link("alone", "");
        let commands = ["z/valve/set", "cmnd/plug/POWER", "shelly/rpc", "spBv1.0/g/NCMD/n"];
        assert!(!commands.iter().any(|topic| allows(&face, topic)));
        assert!(allows(&face, "cmd/app/7/res") && allows(&face, "settings/mine"));
    }

    #[test]
    fn a_list_is_all_that_counts() {
        let listed = ResponseTopics::new(Some(vec!["apps/+/set".to_owned()])).unwrap();
        let check = |topic, is_trusted| listed.check(&link("", ""), "p", topic, is_trusted);
        assert!(check("apps/1/set", false).is_ok() && check("answers", true).is_err());
        assert!(ResponseTopics::new(Some(vec!["a#".to_owned()])).is_err());
    }
}
