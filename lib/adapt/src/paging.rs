//! A node's references, a page at a time.

use spokewise_core::{Error, Node, Query, Result};

/// Ends a path that asks for a node's description, where reading it would give its content.
pub const BROWSE: &str = "$browse";
const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 10_000;

/// Returns the page that `?limit=` and `?after=` ask for.
pub fn page(mut node: Node, query: &Query) -> Result<Node> {
    query.expect_only(&["limit", "after"])?;
    let size = query.get("limit").map_or(Some(DEFAULT_PAGE), |limit| limit.parse().ok());
    let size = size.filter(|size| (1..=MAX_PAGE).contains(size));
    let size = size
        .ok_or_else(|| Error::invalid(format!("limit: must be a number from 1 to {MAX_PAGE}")))?;
    // Paging by name stays correct while resources come and go.
    if node.references.len() > size || query.get("after").is_some() {
        node.references
            .retain(|reference| query.get("after").is_none_or(|after| *reference.id > *after));
        node.references.sort_by(|one, other| one.id.cmp(&other.id));
        let last = node.references.get(size).map(|_| &node.references[size - 1].id);
        node.next = last
            .map(|last| format!("{}{}", node.path.join(BROWSE), query.clone().with("after", last)));
        node.references.truncate(size);
    }
    Ok(node)
}
