//! The structures that a face has served, so that a client never decodes one by an old definition.
//!
//! A client keeps the definitions that it has loaded. If fields only change places, the face keeps
//! its own order. After any other change the structure gets a new encoding identifier, and so does
//! each that contains it. A client then cannot decode it until it loads the definitions again.

use std::collections::HashMap;

use spokewise_core::{Definition, Member, Path};

const MAX_STRUCTURES: usize = 50_000;

#[derive(Default)]
pub struct Revisions {
    served: HashMap<Path, (Definition, u32)>,
    /// How often a definition has changed.
    pub changes: u32,
}

fn members(definition: &Definition) -> &[Member] {
    match definition {
        Definition::Structure { members, .. } => members,
        Definition::Enumeration(_) => &[],
    }
}

fn is_reordered(old: &Definition, new: &Definition) -> bool {
    let is_union = |one: &Definition| matches!(one, Definition::Structure { is_union: true, .. });
    let (old_members, new_members) = (members(old), members(new));
    !old_members.is_empty()
        && is_union(old) == is_union(new)
        && old_members.len() == new_members.len()
        && new_members.iter().all(|member| old_members.contains(member))
}

impl Revisions {
    /// Takes a definition from the provider, changes it to the one to serve, and returns its
    /// revision.
    pub fn serve(&mut self, path: &Path, definition: &mut Definition) -> u32 {
        let Some((served, revision)) = self.served.get_mut(path) else {
            if self.served.len() < MAX_STRUCTURES {
                self.served.insert(path.clone(), (definition.clone(), 0));
            }
            return 0;
        };
        if served == definition || is_reordered(served, definition) {
            definition.clone_from(served);
            return *revision;
        }
        served.clone_from(definition);
        self.changes += 1;
        *revision = self.changes;
        let mut changed = vec![path.clone()];
        while let Some(inner) = changed.pop() {
            for (outer, (definition, revision)) in &mut self.served {
                let contains = members(definition).iter().any(|one| one.data_type.path == inner);
                if contains && *revision != self.changes {
                    *revision = self.changes;
                    changed.push(outer.clone());
                }
            }
        }
        self.changes
    }
}

#[cfg(test)]
mod tests {
    use spokewise_core::Named;

    use super::*;

    /// Each field is named after its type.
    fn structure(fields: &[&str]) -> Definition {
        let member = |name: &&str| Member {
            name: name.to_string(),
            data_type: Named { path: Path::new([*name]), ..Named::default() },
            ..Member::default()
        };
        Definition::Structure { members: fields.iter().map(member).collect(), is_union: false }
    }

    #[test]
    fn fields_that_change_places_are_served_in_their_first_order() {
        let (mut revisions, path) = (Revisions::default(), Path::new(["recipe"]));
        revisions.serve(&path, &mut structure(&["speed", "heat"]));
        let mut swapped = structure(&["heat", "speed"]);
        assert_eq!(revisions.serve(&path, &mut swapped), 0);
        assert_eq!(swapped, structure(&["speed", "heat"]));
    }

    #[test]
    fn another_change_revises_the_structure_and_all_that_contain_it() {
        let mut revisions = Revisions::default();
        let mut serve = |name, fields| revisions.serve(&Path::new([name]), &mut structure(fields));
        let others = [("route", &["point"]), ("job", &["route"]), ("other", &["x"])];
        assert_eq!(others.map(|(name, fields)| serve(name, fields)), [0, 0, 0]);
        assert_eq!([serve("point", &["x", "y"]), serve("point", &["x", "z"])], [0, 1]);
        assert_eq!(others.map(|(name, fields)| serve(name, fields)), [1, 1, 0]);
    }
}
