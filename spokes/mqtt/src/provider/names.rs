//! Converts between paths and topics, and holds the filters that the provider subscribes to.

use spokewise_core::{Error, Path, Result, excerpt};
use spokewise_mqtt_client::is_topic;

const MAX_FILTERS: usize = 1000;

pub struct Names {
    /// The levels in the URL's path, under which all topics lie.
    base: Path,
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
            // A broker that limits our subscriptions would refuse one more, and so the connection.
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
        self.filters.iter().any(|filter| matches(filter, &levels, false))
    }

    /// Returns whether any topic at or under the path is subscribed to.
    pub fn overlaps(&self, path: &Path) -> Result<bool> {
        check_levels(path)?;
        let levels: Vec<_> =
            self.base.segments().iter().chain(path.segments()).map(String::as_str).collect();
        Ok(self.filters.iter().any(|filter| matches(filter, &levels, true)))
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

fn is_filter(filter: &str) -> bool {
    let above = if filter == "#" { "" } else { filter.strip_suffix("/#").unwrap_or(filter) };
    !filter.is_empty()
        && filter.len() < 4096
        && above.split('/').all(|level| matches!(level, "" | "+") || is_topic(level))
}

fn matches(filter: &str, levels: &[&str], may_go_on: bool) -> bool {
    if filter.starts_with(['+', '#']) && levels.first().is_some_and(|first| first.starts_with('$'))
    {
        return false;
    }
    let mut levels = levels.iter();
    for wanted in filter.split('/') {
        match (wanted, levels.next()) {
            ("#", _) => return true,
            (_, None) => return may_go_on,
            (wanted, Some(level)) if wanted != "+" && wanted != *level => return false,
            _ => {}
        }
    }
    levels.next().is_none()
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
            assert!(names.topic(&path).is_err() && names.overlaps(&path).is_err(), "{path}");
        }
    }

    #[test]
    fn filters_match_as_the_standard_says() {
        for (filter, topic, expected) in [
            ("a/#", "a", true),
            ("a/+", "a", false),
            ("a/+", "a/", true),
            ("a/+", "a/b/c", false),
            ("#", "$SYS/x", false),
            ("+/b", "/b", true),
        ] {
            assert_eq!(
                matches(filter, &topic.split('/').collect::<Vec<_>>(), false),
                expected,
                "{filter} {topic}"
            );
        }
    }
}
