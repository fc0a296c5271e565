//! Who may connect, and what each role may do at each node.

use std::collections::BTreeMap;

use opcua::crypto::SecurityPolicy;
use opcua::types::{
    NodeId, ObjectId, PermissionType as May, RolePermissionType, StatusCode, UserTokenPolicy,
    UserTokenType,
};
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{Grant, Path, Secret};

use super::address::NAMESPACE;

#[derive(Clone, Copy, Deserialize, JsonSchema)]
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

pub fn permissions(rights: &[Right]) -> May {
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
pub struct Grants(pub BTreeMap<String, May>);

pub struct Rule {
    pub path: Path,
    pub grants: Grants,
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

/// Who may take a subscription over (Part 4, 5.13.7).
#[derive(Debug, Clone, PartialEq)]
pub enum Owner {
    User(Identity),
    /// An anonymous client, by the thumbprint of its certificate.
    Application(String),
    /// Nothing tells this client from any other.
    Session(u32),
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
    pub fn of_well_known_roles() -> Self {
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

    pub fn narrowed(mut self, other: &Self) -> Self {
        self.0
            .iter_mut()
            .for_each(|(role, may)| *may &= other.0.get(role).copied().unwrap_or(May::empty()));
        self
    }
}

impl Access {
    /// Whether an anonymous client may change anything, at any node.
    pub fn lets_anyone_change(&self) -> bool {
        let Some(roles) = &self.anonymous else { return false };
        let (usual, changes) =
            (Grants::of_well_known_roles(), May::Write | May::Call | May::AddNode);
        let mut all = self.rules.iter().map(|rule| &rule.grants).chain([&usual]);
        all.any(|grants| grants.to(roles).intersects(changes))
    }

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
