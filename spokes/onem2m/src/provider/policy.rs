//! Access control policies as the rights of roles. The originator `Cx` is the role `onem2m:Cx`.

use spokewise_core::{Grant, Path, Value};
use spokewise_payload::convert::whole;

use super::mirror::Mirror;
use crate::cse::{Kind, list, texts};

const CREATE: i128 = 1;
const RETRIEVE: i128 = 2;
const UPDATE: i128 = 4;
const DISCOVER: i128 = 32;

/// Returns the address of a policy that a resource names. It is on the CSE that hosts the resource.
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
    /// Returns what each originator may do at a resource. A policy that we cannot read grants
    /// nothing, and neither does a rule with conditions, unless `assumes_conditions_met`.
    pub fn grants(&self, path: &Path, assumes_conditions_met: bool) -> Vec<Grant> {
        let Some(entry) = self.entries.get(path).filter(|entry| {
            entry.is_exposed && !matches!(entry.kind, None | Some(Kind::CseBase | Kind::RemoteCse))
        }) else {
            // An ancestor that is not exposed only leads to its children.
            let is_hidden_ae =
                self.entries.get(path).is_some_and(|entry| entry.kind == Some(Kind::Ae));
            return everyone_reads()
                .into_iter()
                .map(|grant| Grant { read: !is_hidden_ae, ..grant })
                .collect();
        };
        let ids = entry.resource.texts("acpi");
        if entry.kind == Some(Kind::Instance) {
            return self.grants(
                &path.split_last().map(|(above, _)| above).unwrap_or_default(),
                assumes_conditions_met,
            );
        }
        if ids.is_empty() {
            // Without a policy only the creator has rights. We assume that this is the AE above it.
            let above = (1..=path.segments().len())
                .rev()
                .filter_map(|depth| self.entries.get(&Path::new(&path.segments()[..depth])));
            let owner = entry
                .resource
                .text("cr")
                .or_else(|| above.filter_map(|entry| entry.resource.text("aei")).next());
            return owner
                .map(|owner| Grant {
                    role: format!("onem2m:{owner}"),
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
            list(policy.attributes.field("pv").and_then(|privileges| privileges.field("acr")))
        });
        let rules = rules.filter(|rule| {
            assumes_conditions_met
                || list(rule.field("acco")).is_empty()
                    && rule.field("acaf") != Some(&true.into())
                    && rule.field("aca").is_none()
        });
        rules.flat_map(|rule| grants(rule, entry.kind == Some(Kind::Container))).collect()
    }

    /// Returns false only if the policies clearly let us read and not write. Otherwise the CSE
    /// decides.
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
        || details.iter().any(|detail| {
            list(detail.field("chty"))
                .iter()
                .any(|kind| whole(kind) == Some(Kind::Instance as i128))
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
