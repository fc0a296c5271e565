//! Applies the session's rules, and the provider's own permissions, to a node.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use opcua::types::{NodeId, PermissionType as May};
use spokewise_core::{ErrorKind, Grant, Path, Result, Status};

use super::access::{Grants, Right, Rule, is_provider_role, permissions};
use super::{NodeAddress, Space};

const MAX_ANCESTORS: usize = 256;

impl Space {
    /// Returns what the session's roles may do at a node. With `asks_provider`, the provider's own
    /// roles are included. They get what the provider grants, as far as the session's rules allow.
    pub(super) async fn grants(&self, path: &Path, asks_provider: bool) -> Result<Grants> {
        let ruled = self.ruled_grants(path).await?;
        let mut grants = ruled.clone().unwrap_or_else(Grants::of_well_known_roles);
        grants.0.retain(|role, _| !is_provider_role(role));
        if !asks_provider {
            return Ok(grants);
        }
        let served = self.served(&NodeAddress::whole(path.clone())).await?;
        let Some(stated) = &served.node.permissions else { return Ok(grants) };
        for Grant { role, browse, read, write } in
            stated.iter().filter(|grant| is_provider_role(&grant.role))
        {
            let rights = [(browse, Right::Browse), (read, Right::Read), (write, Right::Write)];
            let may = permissions(
                &rights
                    .iter()
                    .filter(|(has, _)| **has)
                    .map(|(_, right)| *right)
                    .collect::<Vec<_>>(),
            );
            let max =
                ruled.as_ref().map_or(May::all(), |ruled| ruled.to(std::slice::from_ref(role)));
            *grants.0.entry(role.clone()).or_insert(May::empty()) |= may & max;
        }
        if served.node.variable.as_ref().is_some_and(|variable| !variable.access.write) {
            grants.0.values_mut().for_each(|may| may.remove(May::Write));
        }
        Ok(grants)
    }

    /// Applies the node's own rule, or else its nearest ancestors' rules, or else the rule for the
    /// longest prefix of its path. With several such ancestors, only what all of them allow is
    /// allowed.
    async fn ruled_grants(&self, path: &Path) -> Result<Option<Grants>> {
        if self.access.rules.is_empty() {
            return Ok(None);
        }
        let ruled = self.ruled_paths().await?;
        let (mut open, mut seen, mut found) = (vec![path.clone()], HashSet::new(), None::<Grants>);
        let mut is_cut_short = false;
        while let Some(ancestor) = open.pop() {
            if let Some(place) = ruled
                .iter()
                .position(|ruled| *ruled == ancestor)
                .filter(|_| ancestor != Path::default())
            {
                let grants = &self.access.rules[place].grants;
                found =
                    Some(found.map_or_else(|| grants.clone(), |others| others.narrowed(grants)));
            } else if seen.len() > MAX_ANCESTORS {
                return Err(ErrorKind::Denied
                    .because("the node has too many ancestors to tell its permissions"));
            } else if ancestor != Path::default() && seen.insert(ancestor.clone()) {
                match self.served(&NodeAddress::whole(ancestor)).await {
                    Ok(served) => open.extend(served.parents.iter().cloned()),
                    Err(error) if error.kind == ErrorKind::NotFound => {}
                    Err(error) if error.kind == ErrorKind::Denied => is_cut_short = true,
                    Err(error) => return Err(error),
                }
            }
        }
        // An ancestor outside the session's `allow` hides the ones above it, and their rules.
        if is_cut_short && found.is_none() && ruled.iter().any(|ruled| !path.starts_with(ruled)) {
            return Ok(Some(Grants(BTreeMap::new())));
        }
        let prefixes =
            ruled.iter().zip(&self.access.rules).filter(|(ruled, _)| path.starts_with(ruled));
        let longest = prefixes
            .max_by_key(|(ruled, _)| ruled.segments().len())
            .map(|(_, rule)| rule.grants.clone());
        Ok(found.or(longest))
    }

    pub(super) async fn require(&self, roles: &[String], path: &Path, needed: May) -> Result<()> {
        let is_granted = self
            .grants(path, roles.iter().any(|role| is_provider_role(role)))
            .await?
            .to(roles)
            .contains(needed);
        is_granted.then_some(()).ok_or_else(|| {
            ErrorKind::Denied
                .because("no role of this user allows that")
                .with_status(Status::DENIED)
        })
    }

    /// Returns the nodes whose own rule hides them from these roles.
    pub(super) async fn hidden_from(&self, roles: &[String]) -> Result<Vec<NodeId>> {
        let ruled = self.ruled_paths().await?;
        let hidden = ruled
            .iter()
            .zip(&self.access.rules)
            .filter(|(_, rule)| !rule.grants.to(roles).contains(May::Browse));
        Ok(hidden.map(|(path, _)| NodeAddress::whole(path.clone()).id()).collect())
    }

    /// Returns each rule's path in the provider's own spelling, which is the one that nodes have.
    pub(super) async fn ruled_paths(&self) -> Result<Arc<[Path]>> {
        let resolve = || async {
            let (mut paths, mut warnings) = (Vec::new(), Vec::new());
            for Rule { path, .. } in &self.access.rules {
                let resolved = if *path == Path::default() {
                    Ok(Path::default())
                } else {
                    self.provider.canonical(path).await
                };
                if let Err(error) = &resolved {
                    warnings.push(format!("permissions: {path} cannot be resolved: {error}"));
                    self.warn("permissions", warnings.clone());
                }
                paths.push(resolved.or_else(|error| {
                    if error.kind == ErrorKind::NotFound { Ok(path.clone()) } else { Err(error) }
                })?);
            }
            self.warn("permissions", warnings);
            Ok(paths.into())
        };
        self.ruled.get(&NodeId::null(), resolve).await
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use spokewise_testkit::{Scripted, path, settings};

    use super::*;
    use crate::face::settings::ConsumerSettings;

    async fn operator_may_write(device: &Arc<Scripted>, ruled: &str, node: &str) -> bool {
        let rule = json!({"path": ruled, "roles": {"Operator": ["read"]}});
        let settings = ConsumerSettings::parse(&settings(json!({"permissions": [rule]}))).unwrap();
        let space =
            Space::new(device.provider(), None, Arc::new(settings.access(None).unwrap()), false);
        match space.require(&["Operator".into()], &path(node), May::Write).await {
            Err(error) if error.kind == ErrorKind::Denied => false,
            allowed => allowed.map(|()| true).unwrap(),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_rule_applies_under_its_node_and_nowhere_else() {
        let device = Scripted::new([("/oven/heat", 180), ("/press/force", 5)]);
        assert!(!operator_may_write(&device, "/oven", "/oven/heat").await);
        assert!(operator_may_write(&device, "/oven", "/press/force").await);
    }

    #[tokio::test(start_paused = true)]
    async fn a_rule_applies_to_another_spelling_of_its_path() {
        let device = Scripted::new([("/oven/heat", 180)]);
        device.alias("/kiln", "/oven");
        assert!(!operator_may_write(&device, "/kiln", "/oven/heat").await);
    }
}
