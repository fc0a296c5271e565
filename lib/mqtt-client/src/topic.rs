//! The rules for topics and topic filters.

/// Returns whether a message may have this topic. A broker disconnects a client that uses another.
pub fn is_topic(topic: &str) -> bool {
    let is_noncharacter = |letter: char| {
        matches!(u32::from(letter), 0xfdd0..=0xfdef) || u32::from(letter) & 0xfffe == 0xfffe
    };
    !topic.is_empty()
        && topic.len() <= u16::MAX.into()
        && !topic.contains(|letter: char| {
            letter.is_control() || is_noncharacter(letter) || matches!(letter, '+' | '#')
        })
}

pub fn is_filter(filter: &str) -> bool {
    let above = if filter == "#" { "" } else { filter.strip_suffix("/#").unwrap_or(filter) };
    !filter.is_empty()
        && filter.len() < 4096
        && above.split('/').all(|level| matches!(level, "" | "+") || is_topic(level))
}

/// Returns whether a filter matches a topic, or with `may_go_on` any topic at or under it.
pub fn filter_matches(filter: &str, levels: &[&str], may_go_on: bool) -> bool {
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
    fn a_topic_has_no_wildcard_control_character_or_noncharacter() {
        assert!(["a", "/", "a b/ü", "$SYS"].into_iter().all(is_topic));
        assert!(!["", "a/+", "#", "a\n", "\u{ffff}", "\u{fdd0}"].into_iter().any(is_topic));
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
            let levels: Vec<_> = topic.split('/').collect();
            assert_eq!(filter_matches(filter, &levels, false), expected, "{filter} {topic}");
        }
    }
}
