//! The variables that a change writes, whichever way it names them.

use spokewise_core::{Path, Request, Result};

use super::address::Address;
use super::command::Command;
use super::pack;
use crate::model::Link;

pub async fn of(link: &Link, request: &Request) -> Result<Vec<Path>> {
    let location = link.locate(&Address::parse(&request.path)?).await?;
    let node = &location.node;
    if location.attribute.is_some() {
        return Ok(vec![place(&link.path(node))]);
    }
    // An edit of the model can change what any path means.
    let Ok(Command::Pack(records)) = Command::parse(request) else {
        return Ok(vec![Path::default()]);
    };
    let variables = pack::match_up(link, &records, &*link.children(node).await?, node)?;
    Ok(variables.iter().map(|variable| place(&link.path(variable))).collect())
}

/// PLCs name a member `Motor.Speed` and an element `Levels[2]`, and those lie in `Motor` and `Levels`.
fn place(node: &Path) -> Path {
    Path::new(node.segments().iter().flat_map(|segment| segment.split(['.', '[', '/'])))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_or_an_element_lies_in_its_variable() {
        let of = |name| place(&Path::new(["3", name]));
        assert!(of(r#""DB1"."Levels"[2]"#).starts_with(&of(r#""DB1"."Levels""#)));
        assert!(of("Motor.Speed").starts_with(&of("Motor")));
        assert!(!of("Motor2").starts_with(&of("Motor")));
        assert!(!of("Levels[21]").starts_with(&of("Levels[2]")));
    }
}
