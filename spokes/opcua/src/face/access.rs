//! Who may connect, and what each role may do at each node.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use opcua::crypto::SecurityPolicy;
use opcua::types::{
    NodeId, ObjectId, PermissionType as May, RolePermissionType, StatusCode, UserTokenPolicy,
    UserTokenType,
};
use serde::Deserialize;
use spokewise_core::{ErrorKind, Grant, Path, Result, Secret};
use utoipa::ToSchema;

use super::Space;
use super::address::{NAMESPACE, NodeAddress};

const MAX_ANCESTORS: usize = 256;

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    Browse,
    Read,
    History,
    Write,
    Call,
    Manage,
}

/// What the standard's roles may do where no rule says otherwise.
const WELL_KNOWN: [(&str, ObjectId, &[Right]); 3] = {
    use Right::*;
    [
        ("Observer", ObjectId::WellKnownRole_Observer, &[Read, History]),
        ("Operator", ObjectId::WellKnownRole_Operator, &[Read, History, Write, Call]),
        ("Engineer", ObjectId::WellKnownRole_Engineer, &[Read, History, Write, Call, Manage]),
    ]
};

pub fn is_well_known(role: &str) -> bool {
    WELL_KNOWN.iter().any(|(name, ..)| *name == role)
}

fn permissions(rights: &[Right]) -> May {
    let bits = |right: &Right| match right {
        Right::Browse => May::empty(),
        Right::Read => May::Read | May::ReceiveEvents,
        Right::History => May::ReadHistory,
        Right::Write => May::Write,
        Right::Call => May::Call,
        Right::Manage => May::AddNode | May::DeleteNode | May::AddReference | May::RemoveReference,
    };
    rights.iter().map(|right| bits(right) | May::Browse | May::ReadRolePermissions).collect()
}

/// Whether this is a provider's own role, such as `onem2m:Cphone`.
pub fn is_provider_role(role: &str) -> bool {
    role.contains(':')
}

fn is_among(named: &str, roles: &[String]) -> bool {
    let pattern = || Grant { role: named.to_owned(), ..Grant::default() };
    roles.iter().any(|role| role == named || is_provider_role(named) && pattern().covers(role))
}

/// What each role may do. A role that is absent may do nothing.
#[derive(Clone)]
pub struct Grants(BTreeMap<String, May>);

pub struct Rule {
    pub path: Path,
    grants: Grants,
}

pub enum Proof {
    Password(Secret),
    /// The thumbprint of the user's certificate.
    Certificate(String),
}

/// Who has logged in.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Identity {
    Anonymous,
    /// The user's index in [`Access::users`].
    User(usize),
}

pub struct User {
    /// If this is `None`, any name is accepted.
    pub name: Option<String>,
    pub proof: Proof,
    pub roles: Vec<String>,
}

pub struct Access {
    pub users: Vec<User>,
    /// The roles of anonymous clients, if they are let in.
    pub anonymous: Option<Vec<String>>,
    pub rules: Vec<Rule>,
}

impl Rule {
    pub fn new(path: Path, roles: &BTreeMap<String, Vec<Right>>) -> Self {
        Self {
            path,
            grants: Grants(
                roles.iter().map(|(role, rights)| (role.clone(), permissions(rights))).collect(),
            ),
        }
    }
}

impl Grants {
    fn of_well_known_roles() -> Self {
        Self(
            WELL_KNOWN
                .iter()
                .map(|(role, _, rights)| ((*role).to_owned(), permissions(rights)))
                .collect(),
        )
    }

    pub fn to(&self, roles: &[String]) -> May {
        self.0.iter().filter(|(named, _)| is_among(named, roles)).map(|(_, may)| *may).collect()
    }

    /// Lists the grants as the RolePermissions attribute does, for all roles or `only` for these.
    pub fn listed(&self, only: Option<&[String]>) -> Vec<RolePermissionType> {
        let entry = |(role, may): (&String, &May)| {
            let known = WELL_KNOWN.iter().find(|(name, ..)| name == role);
            let role_id = known.map_or_else(
                || NodeId::new(NAMESPACE, format!("role:{role}")),
                |(_, id, _)| (*id).into(),
            );
            RolePermissionType { role_id, permissions: *may }
        };
        self.0
            .iter()
            .filter(|(role, _)| only.is_none_or(|roles| is_among(role, roles)))
            .map(entry)
            .collect()
    }

    fn narrowed(mut self, other: &Self) -> Self {
        self.0
            .iter_mut()
            .for_each(|(role, may)| *may &= other.0.get(role).copied().unwrap_or(May::empty()));
        self
    }
}

impl Access {
    pub fn roles(&self, identity: Identity) -> &[String] {
        match identity {
            Identity::Anonymous => self.anonymous.as_deref().unwrap_or_default(),
            Identity::User(place) => &self.users[place].roles,
        }
    }

    pub fn admit_anonymous(&self) -> Result<Identity, StatusCode> {
        self.anonymous
            .as_ref()
            .map(|_| Identity::Anonymous)
            .ok_or(StatusCode::BadIdentityTokenRejected)
    }

    pub fn admit_password(&self, name: &str, given: &Secret) -> Result<Identity, StatusCode> {
        self.admit(|user| {
            matches!(&user.proof, Proof::Password(password) if password == given)
                && user.name.as_ref().is_none_or(|known| known == name)
        })
    }

    pub fn admit_certificate(&self, thumbprint: &str) -> Result<Identity, StatusCode> {
        self.admit(|user| matches!(&user.proof, Proof::Certificate(known) if known == thumbprint))
    }

    fn admit(&self, is_it: impl Fn(&User) -> bool) -> Result<Identity, StatusCode> {
        self.users.iter().position(is_it).map(Identity::User).ok_or(StatusCode::BadUserAccessDenied)
    }

    /// Returns the ways to log in, with secrets protected by this policy.
    pub fn token_policies(&self, protection: SecurityPolicy) -> Vec<UserTokenPolicy> {
        let has = |password: bool| {
            self.users.iter().any(|user| matches!(user.proof, Proof::Password(_)) == password)
        };
        // One id must not stand for two policies, so the id includes the policy's name.
        let offer = |name: &str, token_type| UserTokenPolicy {
            policy_id: format!("{name}-{protection}").into(),
            token_type,
            security_policy_uri: protection.to_uri().into(),
            ..Default::default()
        };
        let offers = [
            self.anonymous.as_ref().map(|_| UserTokenPolicy::anonymous()),
            has(true).then(|| offer("password", UserTokenType::UserName)),
            has(false).then(|| offer("x509", UserTokenType::Certificate)),
        ];
        offers.into_iter().flatten().collect()
    }
}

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
            if let Some(place) =
                ruled.iter().position(|ruled| *ruled == ancestor).filter(|_| ancestor != Path::default())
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
                .with_native("BadUserAccessDenied")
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
