//! CoRE link format (RFC 6690).

use std::fmt::{self, Write};

use spokewise_core::{Node, Query};

#[derive(Debug, Clone, PartialEq)]
pub struct Link {
    pub target: String,
    pub attributes: Vec<(String, String)>,
}

impl Link {
    pub fn new(target: String, attributes: &[(&str, &str)]) -> Self {
        let attributes = attributes.iter().map(|(key, value)| ((*key).into(), (*value).into()));
        Self { target, attributes: attributes.collect() }
    }

    /// Whether the link passes a discovery filter such as `?rt=Variable` or `?href=/2/Pump*`.
    pub fn matches(&self, filter: &Query) -> bool {
        filter.0.iter().all(|(key, pattern)| {
            let fits = |text: &str| match pattern.strip_suffix('*') {
                Some(prefix) => text.starts_with(prefix),
                None => text == pattern,
            };
            let has = |(name, value): &(String, String)| {
                name == key && (fits(value) || name != "title" && value.split(' ').any(fits))
            };
            if key == "href" { fits(&self.target) } else { self.attributes.iter().any(has) }
        })
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{}>", self.target)?;
        for (key, value) in &self.attributes {
            write!(f, ";{key}")?;
            if key == "obs" {
                continue;
            }
            f.write_str("=\"")?;
            for letter in value.chars() {
                if matches!(letter, '"' | '\\') {
                    f.write_char('\\')?;
                }
                f.write_char(if letter.is_control() { ' ' } else { letter })?;
            }
            f.write_char('"')?;
        }
        Ok(())
    }
}

/// A node's value, its children and its next page. `base` is the endpoint's path on its listener.
pub fn links(node: &Node, base: &str) -> Vec<Link> {
    let value = node.variable.iter().map(|variable| {
        let attributes = [("rt", "Value"), ("title", node.name.as_str()), ("obs", "")];
        Link::new(format!("{base}{}", variable.value_path), &attributes)
    });
    let children = node.children().filter_map(|child| {
        let attributes = [("rt", &*format!("{:?}", child.class)), ("title", &*child.name)];
        Some(Link::new(format!("{base}{}", child.path.as_ref()?), &attributes))
    });
    let next = node.next.iter().map(|next| Link::new(format!("{base}{next}"), &[("rel", "next")]));
    value.chain(children).chain(next).collect()
}

pub fn encode(links: &[Link]) -> String {
    links.iter().map(Link::to_string).collect::<Vec<_>>().join(",")
}

/// The links of a document. What follows a malformed one is left out.
pub fn decode(document: &str) -> Vec<Link> {
    let (mut links, mut rest) = (Vec::new(), document.trim_start_matches('\u{feff}'));
    while let Some((target, after)) =
        rest.trim_start().strip_prefix('<').and_then(|link| link.split_once('>'))
    {
        let mut link = Link::new(target.to_owned(), &[]);
        rest = after.trim_start();
        while let Some(attribute) = rest.strip_prefix(';') {
            let (key, after) =
                attribute.split_at(attribute.find(['=', ';', ',']).unwrap_or(attribute.len()));
            let (value, after) =
                after.strip_prefix('=').map_or((String::new(), after), attribute_value);
            link.attributes.push((key.trim().to_ascii_lowercase(), value));
            rest = after.trim_start();
        }
        links.push(link);
        rest = rest.strip_prefix(',').unwrap_or_default();
    }
    links
}

/// A token or a quoted string, and what follows it.
fn attribute_value(text: &str) -> (String, &str) {
    let Some(quoted) = text.trim_start().strip_prefix('"') else {
        let (token, rest) = text.split_at(text.find([';', ',']).unwrap_or(text.len()));
        return (token.trim().to_owned(), rest);
    };
    let (mut value, mut letters) = (String::new(), quoted.chars());
    while let Some(letter) = letters.next().filter(|letter| *letter != '"') {
        value.extend(if letter == '\\' { letters.next() } else { Some(letter) });
    }
    (value, letters.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_within_quotes_and_brackets_separate_nothing() {
        let links = [
            Link::new("/a,b;c".into(), &[("title", r#"x, "y"; <z>\"#), ("obs", "")]),
            Link::new("/d".into(), &[("ct", "0")]),
        ];
        assert_eq!(decode(&encode(&links)), links);
        assert_eq!(decode("</d> ; CT=0 ,\r\n broken, </e>"), links[1..]);
    }
}
