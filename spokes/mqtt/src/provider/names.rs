//! Converts between paths and topics, and holds the filters that the provider subscribes to.

use spokewise_core::{Error, ErrorKind, Path, Result, excerpt};
use spokewise_mqtt_client::{filter_matches, is_filter, is_topic};

const MAX_FILTERS: usize = 1000;

pub struct Names {
    /// The levels in the URL's path, under which all topics lie.
    pub base: Path,
    pub filters: Vec<String>,
    pub response_topic: Option<String>,
}

impl Names {
    /// `subscribe` is relative to the base, and `response_topic` is not.
    pub fn new(
        base: &str,
        subscribe: Option<Vec<String>>,
        response_topic: Option<String>,
        client_name: &str,
    ) -> Result<Self> {
        let base: Path = base.parse()?;
        check_levels(&base).map_err(|error| error.at("url"))?;
        let within = |rest: &str| [base.segments(), &[rest.to_owned()]].concat().join("/");
        let subscribe = subscribe.unwrap_or_else(|| vec!["#".to_owned()]);
        if subscribe.is_empty() || subscribe.len() > MAX_FILTERS {
            return Err(Error::invalid(format!("subscribe: takes 1 to {MAX_FILTERS} filters")));
        }
        if let Some(faulty) = subscribe.iter().find(|filter| !is_filter(filter)) {
            return Err(Error::invalid(format!(
                "subscribe: {} is not a topic filter",
                excerpt(faulty)
            )));
        }
        let mut names = Self {
            filters: subscribe.iter().map(|filter| within(filter)).collect(),
            base: base.clone(),
            response_topic,
        };
        let usual = within(&format!("spokewise-reply/{client_name}"));
        match names.response_topic.clone() {
            Some(topic) if !is_topic(&topic) => {
                return Err(Error::invalid("responseTopic: must be a topic with no wildcard"));
            }
            Some(topic) if !names.is_subscribed(&topic) => names.filters.push(topic),
            Some(_) => {}
            // A broker that limits our subscriptions might hang up on one more.
            None => names.response_topic = Some(usual).filter(|usual| names.is_subscribed(usual)),
        }
        Ok(names)
    }

    pub fn topic(&self, path: &Path) -> Result<String> {
        check_levels(path)?;
        let topic = [self.base.segments(), path.segments()].concat().join("/");
        is_topic(&topic).then_some(topic).ok_or_else(|| Error::invalid("the path names no topic"))
    }

    /// Returns `None` for a topic that no path leads to, such as one that ends in a slash.
    pub fn path(&self, topic: &str) -> Option<Path> {
        let levels = Path::new(topic.split('/'));
        let is_reply = levels.segments().iter().any(|level| level == "spokewise-reply");
        let rest = levels.segments().strip_prefix(self.base.segments())?;
        (!topic.ends_with('/') && !is_reply).then(|| Path::new(rest))
    }

    pub fn is_subscribed(&self, topic: &str) -> bool {
        let levels: Vec<_> = topic.split('/').collect();
        self.filters.iter().any(|filter| filter_matches(filter, &levels, false))
    }

    /// Returns why no message can come at a topic, if none can.
    pub fn refusal(&self, topic: &str, refused: &[(String, String)]) -> Option<Error> {
        self.check_filters(&topic.split('/').collect::<Vec<_>>(), false, refused).err()
    }

    /// Fails unless messages can come at the path, or with `has_subtree` at or under it. `refused`
    /// has the filters that are not in force, each with the reason.
    pub fn check_subscribed(
        &self,
        path: &Path,
        has_subtree: bool,
        refused: &[(String, String)],
    ) -> Result<()> {
        check_levels(path)?;
        let levels: Vec<_> =
            self.base.segments().iter().chain(path.segments()).map(String::as_str).collect();
        self.check_filters(&levels, has_subtree, refused)
    }

    fn check_filters(
        &self,
        levels: &[&str],
        has_subtree: bool,
        refused: &[(String, String)],
    ) -> Result<()> {
        let mut reason = None;
        for filter in self.filters.iter().filter(|one| filter_matches(one, levels, has_subtree)) {
            match refused.iter().find(|(other, _)| other == filter) {
                Some((_, why)) => reason = Some(why),
                None => return Ok(()),
            }
        }
        Err(match reason {
            Some(reason) => ErrorKind::Denied.because(reason),
            None => {
                ErrorKind::NotFound.because("this topic is outside the session's \"subscribe\"")
            }
        })
    }
}

fn check_levels(path: &Path) -> Result<()> {
    match path
        .segments()
        .iter()
        .find(|level| level.contains('/') || !level.is_empty() && !is_topic(level))
    {
        Some(level) => Err(Error::invalid(format!(
            "the topic level {} holds a wildcard, a slash or a control character",
            excerpt(level)
        ))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_path_holds_a_wildcard_or_an_extra_level() {
        let names = Names::new("/site", None, None, "me").unwrap();
        assert_eq!(names.topic(&"/a/b%20c".parse().unwrap()).unwrap(), "site/a/b c");
        for path in ["/%23", "/a/+/b", "/a%2B", "/a%2Fb", "/a%00"] {
            let path = path.parse().unwrap();
            assert!(
                names.topic(&path).is_err() && names.check_subscribed(&path, true, &[]).is_err(),
                "{path}"
            );
        }
    }

    #[test]
    fn a_path_is_refused_only_if_all_the_filters_that_cover_it_are() {
        let subscribe = ["a/#", "a/b", "c"].map(String::from).to_vec();
        let names = Names::new("/site", Some(subscribe), None, "me").unwrap();
        let refused = [("site/a/#".to_owned(), "no".to_owned())];
        let check = |path: &str, has_subtree| {
            let checked = names.check_subscribed(&path.parse().unwrap(), has_subtree, &refused);
            checked.err().map(|error| error.kind)
        };
        assert_eq!([check("/a/b", false), check("/a", true), check("/c", false)], [None; 3]);
        assert_eq!(check("/a", false), Some(ErrorKind::Denied));
        assert_eq!(check("/d", true), Some(ErrorKind::NotFound));
    }
}
