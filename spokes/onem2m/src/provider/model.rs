//! The object types that resources are instances of.

use spokewise_core::{
    Access, Definition, Named, Node, NodeClass, Path, Rank, Reference, Scalar, StandardType,
    Variable,
};

use self::MemberType::*;
use self::Rule::*;
use crate::cse::Kind;

pub const TYPES: &str = "$types";
pub const LATEST: &str = "latest";
pub const CONTENT: &str = "content";
pub const REMOTE: &str = "remote";
pub const REMOTE_BASE: &str = "cseBase";
const BASE_TYPE: &str = "ResourceObjectType";

#[derive(Clone, Copy, PartialEq)]
pub enum MemberType {
    Text,
    Texts,
    Time,
    Count,
    ResourceType,
    CseType,
    /// An instance's content, by its `cnf`.
    Content,
    Folder,
    Child(Kind),
}

/// The modelling rules, with their OPC UA numbers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rule {
    Mandatory = 78,
    Optional = 80,
    OptionalPlaceholder = 11508,
    MandatoryPlaceholder = 11510,
}

pub struct Member {
    pub name: &'static str,
    /// The attribute's short name.
    pub short: &'static str,
    pub member_type: MemberType,
    pub rule: Rule,
}

const fn member(
    name: &'static str,
    short: &'static str,
    member_type: MemberType,
    rule: Rule,
) -> Member {
    Member { name, short, member_type, rule }
}

const fn any_number_of(name: &'static str, kind: Kind) -> Member {
    member(name, "", Child(kind), OptionalPlaceholder)
}

const UNIVERSAL: &[Member] = &[
    member("resourceID", "ri", Text, Mandatory),
    member("resourceName", "rn", Text, Mandatory),
    member("parentID", "pi", Text, Mandatory),
    member("creationTime", "ct", Time, Mandatory),
    member("lastModifiedTime", "lt", Time, Mandatory),
    member("resourceType", "ty", ResourceType, Mandatory),
    member("expirationTime", "et", Time, Optional),
    member("labels", "lbl", Texts, Optional),
];
const CSE_ID: Member = member("CSE-ID", "csi", Text, Mandatory);
const CSE_TYPE: Member = member("cseType", "cst", CseType, Mandatory);
const CONTAINERS: Member = any_number_of("<container>", Kind::Container);
const FLEXES: Member = any_number_of("<flexContainer>", Kind::Flex);
const GROUPS: Member = any_number_of("<group>", Kind::Group);
const REMOTES: Member = member("<remoteCSE>", "", Child(Kind::RemoteCse), MandatoryPlaceholder);

const OBJECT_TYPES: [(Kind, &str, &[Member]); 7] = [
    (
        Kind::CseBase,
        "cseBaseObjectType",
        &[
            CSE_ID,
            CSE_TYPE,
            any_number_of("<ae>", Kind::Ae),
            member(REMOTE, "", Folder, Optional),
            CONTAINERS,
            FLEXES,
            GROUPS,
        ],
    ),
    (
        Kind::RemoteCse,
        "remoteCSEObjectType",
        &[CSE_ID, CSE_TYPE, member(REMOTE_BASE, "", Child(Kind::CseBase), Mandatory)],
    ),
    (
        Kind::Ae,
        "aeObjectType",
        &[
            member("AE-ID", "aei", Text, Mandatory),
            member("App-ID", "api", Text, Mandatory),
            member("appName", "apn", Text, Optional),
            CONTAINERS,
            FLEXES,
            GROUPS,
        ],
    ),
    (
        Kind::Container,
        "containerObjectType",
        &[
            member("currentNrOfInstances", "cni", Count, Mandatory),
            member("maxNrOfInstances", "mni", Count, Optional),
            member(LATEST, "", Content, Mandatory),
            any_number_of("<contentInstance>", Kind::Instance),
            CONTAINERS,
            FLEXES,
        ],
    ),
    (
        Kind::Instance,
        "contentInstanceObjectType",
        &[
            member(CONTENT, "con", Content, Mandatory),
            member("contentSize", "cs", Count, Mandatory),
            member("contentInfo", "cnf", Text, Optional),
        ],
    ),
    (
        Kind::Group,
        "groupObjectType",
        &[
            member("currentNrOfMembers", "cnm", Count, Mandatory),
            member("maxNrOfMembers", "mnm", Count, Mandatory),
            member("memberIDs", "mid", Texts, Mandatory),
            member("memberType", "mt", ResourceType, Mandatory),
        ],
    ),
    (
        Kind::Flex,
        "flexContainerObjectType",
        &[
            member("containerDefinition", "cnd", Text, Mandatory),
            member("<customAttribute>", "", Content, OptionalPlaceholder),
            CONTAINERS,
            FLEXES,
        ],
    ),
];

const RESOURCE_TYPES: &str = "mixed accessControlPolicy AE container contentInstance CSEBase delivery eventConfig \
    execInstance group locationPolicy m2mServiceSubscriptionProfile mgmtCmd mgmtObj node pollingChannel \
    remoteCSE request schedule serviceSubscribedAppRule serviceSubscribedNode statsCollect statsConfig \
    subscription semanticDescriptor notificationTargetMgmtPolicyRef notificationTargetPolicy \
    policyDeletionRules flexContainer timeSeries timeSeriesInstance role token trafficPattern \
    dynamicAuthorizationConsultation authorizationDecision authorizationPolicy authorizationInformation \
    ontologyRepository ontology semanticMashupJobProfile semanticMashupInstance semanticMashupResult \
    AEContactList AEContactListPerCSE localMulticastGroup multimediaSession triggerRequest \
    crossResourceSubscription";
const ANNOUNCED: [i64; 9] = [1, 2, 3, 4, 9, 10, 13, 14, 16];
const ENUMERATIONS: [(MemberType, &str); 2] =
    [(ResourceType, "ResourceDataType"), (CseType, "CSEDataType")];

/// Returns an enumeration's numbers and names.
pub fn names(member_type: MemberType) -> Vec<(i64, String)> {
    let numbered = |first: i64, names: &str| {
        (first..).zip(names.split(' ').map(str::to_owned)).collect::<Vec<_>>()
    };
    if member_type == CseType {
        return numbered(1, "IN_CSE MN_CSE ASN_CSE");
    }
    let plain = numbered(0, RESOURCE_TYPES);
    let announced =
        ANNOUNCED.map(|number| (10_000 + number, format!("{}Annc", plain[number as usize].1)));
    plain.into_iter().chain(announced).collect()
}

pub fn members(kind: Kind) -> impl Iterator<Item = &'static Member> {
    UNIVERSAL
        .iter()
        .chain(OBJECT_TYPES.iter().filter(move |row| row.0 == kind).flat_map(|row| row.2))
}

pub fn object_type(kind: Kind) -> Option<Named> {
    OBJECT_TYPES.iter().find(|row| row.0 == kind).map(|row| named(row.1))
}

fn named(name: &str) -> Named {
    Named { name: name.to_owned(), path: Path::new([TYPES, name]), standard: None }
}

impl Member {
    pub fn is_variable(&self) -> bool {
        !matches!(self.member_type, Folder | Child(_)) && !self.name.starts_with('<')
    }

    /// What changes often is a data variable, and the rest are properties.
    pub fn is_property(&self) -> bool {
        self.is_variable() && self.member_type != Content && self.short != "cni"
    }

    pub fn node(&self, path: Path) -> Node {
        let (data_type, rank) = match self.member_type {
            Folder => {
                return Node {
                    type_definition: Some(StandardType::FolderType.into()),
                    ..Node::new(path, NodeClass::Object)
                };
            }
            Child(kind) => {
                return Node {
                    type_definition: object_type(kind),
                    ..Node::new(path, NodeClass::Object)
                };
            }
            Text => (Named::scalar(Scalar::String), Rank::SCALAR),
            Texts => (Named::scalar(Scalar::String), Rank::ONE_DIMENSION),
            Time => (Named::scalar(Scalar::DateTime), Rank::SCALAR),
            Count => (Named::scalar(Scalar::UInt32), Rank::SCALAR),
            ResourceType => (named(ENUMERATIONS[0].1), Rank::SCALAR),
            CseType => (named(ENUMERATIONS[1].1), Rank::SCALAR),
            Content => (Named::any(), Rank::ANY),
        };
        let access = Access { read: true, write: self.name == LATEST, history: false };
        Node {
            variable: Some(Variable {
                value_path: path.clone(),
                data_type,
                rank,
                access,
                heeds_max_age: true,
                ..Variable::default()
            }),
            type_definition: self.is_property().then(|| StandardType::PropertyType.into()),
            ..Node::new(path, NodeClass::Variable)
        }
    }
}

/// Returns the reference from a resource, or from its type, to one of its parts.
pub fn part(node: &Node) -> Reference {
    let kind = match &node.type_definition {
        Some(definition) if definition.is(StandardType::PropertyType) => {
            StandardType::HasProperty.into()
        }
        Some(definition) if Some(definition) == object_type(Kind::RemoteCse).as_ref() => {
            StandardType::Organizes.into()
        }
        _ => StandardType::HasComponent.into(),
    };
    Reference { kind, ..node.as_child() }
}

pub fn add_parent_reference(node: &mut Node, parent: &Node) {
    node.references.push(Reference { forward: false, kind: part(node).kind, ..parent.as_child() });
}

/// Returns this model's direct subtypes of a standard type.
pub fn subtypes(standard: u32) -> Vec<Reference> {
    let names: &[_] = match StandardType::from_number(standard) {
        Some(StandardType::BaseObjectType) => &[BASE_TYPE],
        Some(StandardType::Enumeration) => &[ENUMERATIONS[0].1, ENUMERATIONS[1].1],
        _ => &[],
    };
    names
        .iter()
        .filter_map(|name| type_node(&[(*name).to_owned()]))
        .map(|node| subtype(&node, true))
        .collect()
}

fn subtype(node: &Node, forward: bool) -> Reference {
    Reference { forward, ..node.as_child().as_subtype() }
}

/// Returns a type, or one of its members, by its path under [`TYPES`].
pub fn type_node(segments: &[String]) -> Option<Node> {
    let (name, rest) = segments.split_first()?;
    let outline = |name: &str| Node::new(named(name).path, NodeClass::ObjectType);
    let mut node = outline(name);
    let mut members: &[Member] = match OBJECT_TYPES.iter().find(|row| row.1 == name) {
        Some((.., members)) => {
            node.references.push(subtype(&outline(BASE_TYPE), false));
            members
        }
        None if name == BASE_TYPE => {
            node.is_abstract = true;
            node.references
                .push(Reference::to_supertype(StandardType::BaseObjectType, NodeClass::ObjectType));
            node.references.extend(OBJECT_TYPES.iter().map(|row| subtype(&outline(row.1), true)));
            UNIVERSAL
        }
        None => {
            let (member_type, _) = ENUMERATIONS.iter().find(|row| row.1 == name)?;
            (node.class, node.definition) =
                (NodeClass::DataType, Some(Definition::Enumeration(names(*member_type))));
            node.references
                .push(Reference::to_supertype(StandardType::Enumeration, NodeClass::DataType));
            &[]
        }
    };
    for name in rest {
        let member = members.iter().find(|member| member.name == name)?;
        let mut declaration = member.node(node.path.join(name));
        add_parent_reference(&mut declaration, &node);
        let rule = &format!("{:?}", member.rule);
        declaration.references.push(Reference::modelling_rule(rule, member.rule as u32));
        (node, members) =
            (declaration, if member.member_type == Folder { &[REMOTES][..] } else { &[] });
    }
    let parts: Vec<_> =
        members.iter().map(|member| part(&member.node(node.path.join(member.name)))).collect();
    node.references.extend(parts);
    Some(node)
}
