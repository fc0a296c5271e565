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
    let children = node.references.iter().filter(|child| child.forward && child.hierarchical);
    let children = children.filter_map(|child| {
        let attributes = [("rt", &*format!("{:?}", child.class)), ("title", &*child.name)];
        Some(Link::new(format!("{base}{}", child.path.as_ref()?), &attributes))
    });
    let next = node.next.iter().map(|next| Link::new(format!("{base}{next}"), &[("rel", "next")]));
    value.chain(children).chain(next).collect()
}

pub fn encode(links: &[Link]) -> String {
    links.iter().map(Link::to_string).collect::<Vec<_>>().join(",")
}
