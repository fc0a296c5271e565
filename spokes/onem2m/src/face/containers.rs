//! The containers and policies that the face keeps in the CSE.

use spokewise_core::{Body, ErrorKind, Operation, Path, Request, Result, Value};

use super::publisher::Publisher;
use crate::cse::{Kind, Verb};

/// Marks the containers that the hub makes, which are the only ones that it removes.
pub const OWN_LABEL: &str = "Creator:Spokewise";

/// One published variable's container.
#[derive(Clone, Default)]
pub struct Shelf {
    pub address: String,
    pub value_path: Path,
    /// In its subscription's URL.
    pub number: u64,
    /// It has its subscription and its policy. Setting it up can be cut short at any step.
    pub is_complete: bool,
    pub status: String,
    /// The CSE has confirmed the labels as they are here.
    pub is_labelled: bool,
    /// The last instance of another AE, and what became of it.
    pub last_write: Option<String>,
    pub last_write_tag: Option<u64>,
    /// The attributes of our last instance.
    pub last: Option<Value>,
}

/// The ids of the policies for read-only and for writable variables.
pub struct Policies([Value; 2]);

/// Segments joined by dots, with whatever else a name may not hold as `~` and hexadecimal.
pub fn container_name(path: &Path) -> String {
    let letter = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"-_".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("~{byte:02X}")
        }
    };
    let name = path
        .segments()
        .iter()
        .map(|segment| segment.bytes().map(letter).collect::<String>())
        .collect::<Vec<_>>()
        .join(".");
    // Some CSEs want a letter or digit first, and keep short names such as `la` for themselves.
    if name.len() > 2 && name.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        name
    } else {
        format!("v~~{name}")
    }
}

impl Shelf {
    /// Quality goes in the labels, since an instance with no value would be taken for one.
    pub fn labels(&self, path: &Path) -> Value {
        let write = self.last_write.as_ref().map(|own| format!("Last-Write:{own}"));
        let labels =
            [OWN_LABEL.to_owned(), format!("Path:{path}"), format!("Status:{}", self.status)]
                .into_iter()
                .chain(write);
        labels.map(Value::from).collect::<Vec<_>>().into()
    }
}

impl Publisher {
    pub(super) async fn policies(&self, ae: &str) -> Result<Policies> {
        let rule = |who: &[String], operations: u32, children: Option<Kind>| {
            let details = children.map(|kind| {
                vec![Value::record([("chty", Some(vec![Value::from(kind as u32)].into()))])].into()
            });
            let originators = who.iter().map(|own| Value::from(own.as_str())).collect::<Vec<_>>();
            (!who.is_empty()).then(|| {
                Value::record([
                    ("acor", Some(originators.into())),
                    ("acop", Some(operations.into())),
                    ("acod", details),
                ])
            })
        };
        let (create, retrieve_and_discover, everything) = (1, 34, 63);
        let own = rule(std::slice::from_ref(&self.cse.originator), everything, None);
        let (readers, writers) = (&self.settings.readers, &self.settings.writers);
        let reading = [
            own.clone(),
            rule(readers, retrieve_and_discover, None),
            rule(readers, create, Some(Kind::Subscription)),
        ];
        let set = |rules: Vec<Option<Value>>| {
            Some(Value::record([(
                "acr",
                Some(rules.into_iter().flatten().collect::<Vec<_>>().into()),
            )]))
        };
        let mut ids = [Value::Null, Value::Null];
        for (id, (name, more)) in ids
            .iter_mut()
            .zip([("v~read", None), ("v~write", rule(writers, create, Some(Kind::Instance)))])
        {
            let rules = reading.iter().cloned().chain([more]).collect();
            let policy = self
                .put(
                    ae,
                    name,
                    Kind::Policy,
                    Value::record([("pv", set(rules)), ("pvs", set(vec![own.clone()]))]),
                )
                .await?;
            *id = vec![policy.into()].into();
        }
        self.cse
            .change(
                Verb::Update(
                    Kind::Ae.key().to_owned(),
                    Value::record([("acpi", Some(ids[0].clone()))]),
                ),
                ae,
            )
            .await?;
        Ok(Policies(ids))
    }

    pub(super) async fn make_shelf(
        &self,
        ae: &str,
        path: &Path,
        policies: &Policies,
        status: &str,
    ) -> Result<Shelf> {
        let asked =
            Request { token: self.token.clone(), ..Request::new(Operation::Read, path.clone()) };
        let is_writable = self
            .provider
            .browse(asked.clone())
            .await
            .is_ok_and(|node| node.variable.is_some_and(|own| own.access.write));
        // A variable can be watched by its node's path, and is written at its value's.
        let value_path = match self.provider.call(asked).await.map(|response| response.body) {
            Ok(Some(Body::Node(node))) => node.variable.map(|own| own.value_path),
            _ => None,
        };
        let name = container_name(path);
        let mut shelf = Shelf {
            address: format!("{ae}/{name}"),
            number: rand::random::<u64>() >> 12,
            status: status.to_owned(),
            is_labelled: true,
            value_path: value_path.unwrap_or_else(|| path.clone()),
            ..Shelf::default()
        };
        self.put(
            ae,
            &name,
            Kind::Container,
            Value::record([
                ("mni", Some(self.settings.max_instances.into())),
                ("lbl", Some(shelf.labels(path))),
            ]),
        )
        .await?;
        self.shelves.lock().insert(path.clone(), shelf.clone());
        // Also where others may not write, since an administrator's instance has to be put right.
        self.cse
            .subscribe(&shelf.address, "spokewise-writes", &self.inbox.url(shelf.number), &[3])
            .await?;
        // A change of `acpi` must come alone.
        let rights = Value::record([("acpi", Some(policies.0[usize::from(is_writable)].clone()))]);
        self.cse
            .change(Verb::Update(Kind::Container.key().to_owned(), rights), &shelf.address)
            .await?;
        shelf.is_complete = true;
        self.amend(path, |own| own.is_complete = true);
        Ok(shelf)
    }

    /// Creates a resource, or updates the one from an earlier run. Gives its id.
    async fn put(&self, parent: &str, name: &str, kind: Kind, attributes: Value) -> Result<String> {
        let mut named = crate::cse::Resource { key: String::new(), attributes: attributes.clone() };
        named.set("rn", name.into());
        let resource = match self.cse.change(Verb::Create(kind, named.attributes), parent).await {
            Err(error) if error.kind == ErrorKind::Conflict => {
                self.cse
                    .change(
                        Verb::Update(kind.key().to_owned(), attributes),
                        &format!("{parent}/{name}"),
                    )
                    .await
            }
            created => created,
        };
        Ok(resource?
            .and_then(|own| own.text("ri").map(str::to_owned))
            .unwrap_or_else(|| format!("{parent}/{name}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn different_paths_get_different_legal_names() {
        let names =
            ["/2/Speed/13", "/2/Speed.13", "/3/%22DB1%22%20%5B2%5D", "/la", "/$value", "/v~~la"]
                .map(|path| container_name(&path.parse().unwrap()));
        assert_eq!(
            names,
            [
                "2.Speed.13",
                "2.Speed~2E13",
                "3.~22DB1~22~20~5B2~5D",
                "v~~la",
                "v~~~24value",
                "v~7E~7Ela"
            ]
        );
    }
}
