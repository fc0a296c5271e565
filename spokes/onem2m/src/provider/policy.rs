//! Access control policies as the rights of roles. The originator `Cx` is the role `onem2m:Cx`.

use spokewise_core::{Grant, Path, Value};
use spokewise_payload::convert::whole;

use super::mirror::Mirror;
use crate::cse::{Kind, list, texts};

const CREATE: i128 = 1;
const RETRIEVE: i128 = 2;
const UPDATE: i128 = 4;
const DISCOVER: i128 = 32;

/// Where a policy that a resource names is read: on the CSE that hosts that resource.
pub fn policy_address(resource_address: &str, id: &str) -> String {
    match resource_address.strip_prefix('/').and_then(|rest| rest.split('/').next()) {
        Some(cse) if !id.starts_with('/') => format!("/{cse}/{id}"),
        _ => id.to_owned(),
    }
}

pub fn everyone_reads() -> Vec<Grant> {
    vec![Grant { role: "onem2m:*".to_owned(), browse: true, read: true, write: false }]
}

impl Mirror {
    /// What each originator may do at a resource. A policy that we cannot read grants nothing, and
    /// neither does a rule with conditions, unless `is_hopeful`.
    pub fn grants(&self, path: &Path, is_hopeful: bool) -> Vec<Grant> {
        let Some(entry) = self.entries.get(path).filter(|own| {
            own.is_exposed && !matches!(own.kind, None | Some(Kind::CseBase | Kind::RemoteCse))
        }) else {
            // An ancestor that is not exposed is only a way through.
            let is_way = self.entries.get(path).is_some_and(|own| own.kind == Some(Kind::Ae));
            return everyone_reads()
                .into_iter()
                .map(|own| Grant { read: !is_way, ..own })
                .collect();
        };
        let ids = entry.resource.texts("acpi");
        if entry.kind == Some(Kind::Instance) {
            return self.grants(
                &path.split_last().map(|(above, _)| above).unwrap_or_default(),
                is_hopeful,
            );
        }
        if ids.is_empty() {
            // Without a policy it is its creator's, who is taken to be the AE above it.
            let above = (1..=path.segments().len())
                .rev()
                .filter_map(|depth| self.entries.get(&Path::new(&path.segments()[..depth])));
            let owner = entry
                .resource
                .text("cr")
                .or_else(|| above.filter_map(|own| own.resource.text("aei")).next());
            return owner
                .map(|own| Grant {
                    role: format!("onem2m:{own}"),
                    browse: true,
                    read: true,
                    write: true,
                })
                .into_iter()
                .collect();
        }
        let policies =
            ids.iter().filter_map(|id| self.policies.get(&policy_address(&entry.address, id)));
        let rules = policies.flat_map(|policy| {
            list(policy.attributes.field("pv").and_then(|own| own.field("acr")))
        });
        let rules = rules.filter(|rule| {
            is_hopeful
                || list(rule.field("acco")).is_empty()
                    && rule.field("acaf") != Some(&true.into())
                    && rule.field("aca").is_none()
        });
        rules.flat_map(|rule| grants(rule, entry.kind == Some(Kind::Container))).collect()
    }

    /// False only where the policies plainly let us read and not write. Otherwise the CSE decides.
    pub fn may_write(&self, path: &Path, originator: &str) -> bool {
        let Some(entry) = self.entries.get(path) else { return false };
        let is_known = |id: &&str| self.policies.contains_key(&policy_address(&entry.address, id));
        let ours: Vec<_> = self
            .grants(path, true)
            .into_iter()
            .filter(|grant| {
                grant.covers(&format!("onem2m:{originator}"))
                    || grant.role.ends_with(&format!("/{originator}"))
            })
            .collect();
        // An administrator is in no policy by name, and may do everything.
        let is_named = ours.iter().any(|grant| grant.read && grant.role.ends_with(originator));
        !is_named
            || !entry.resource.texts("acpi").iter().all(is_known)
            || ours.iter().any(|grant| grant.write)
    }
}

fn grants(rule: &Value, is_container: bool) -> impl Iterator<Item = Grant> {
    let allows =
        |operation| rule.field("acop").and_then(whole).is_some_and(|bits| bits & operation != 0);
    let details = list(rule.field("acod"));
    let covers_instances = details.is_empty()
        || details.iter().any(|own| {
            list(own.field("chty")).iter().any(|kind| whole(kind) == Some(Kind::Instance as i128))
        });
    let (read, browse) = (allows(RETRIEVE), allows(RETRIEVE | DISCOVER));
    let write = if is_container { allows(CREATE) && covers_instances } else { allows(UPDATE) };
    texts(rule.field("acor")).into_iter().map(move |originator| Grant {
        role: format!("onem2m:{}", if originator == "all" { "*" } else { originator }),
        browse,
        read,
        write,
    })
}
