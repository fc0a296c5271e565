//! One element and those written inside it, read by the rules for its class.

use serde_json::{Map, Value as Json};
use spokewise_core::{Value, excerpt};

use super::context::{Context, Extension};
use super::cotypes::{self, Cotypes};
use super::literal::{self, at_most_one, describe_json, is_dtmi, is_name, values};
use super::{Checked, Class, Document, Element, Fault, Id, Model, Primitive, Role, require};

const MAX_INTERFACE_BYTES: usize = 1 << 20;
const MAX_ELEMENTS: usize = 2_000_000;

#[derive(Default)]
pub struct Reader {
    pub model: Model,
    pub references: Vec<Reference>,
}

/// A DTMI that stands for an element: the holder, the index among its links, and the DTMI.
pub type Reference = (Id, usize, String);

/// The classes that a member of `holder` takes, besides standard schemas.
pub fn classes(holder: &Element, role: Role) -> &'static [Class] {
    use Class::*;
    match (role, holder.class) {
        (Role::Contents, _) => &[Property, Telemetry, Command, Relationship, Component],
        (Role::Extends, _) | (Role::Schema, Component) => &[Interface],
        (Role::ValueSchema, _) | (Role::Schema, MapKey) => &[],
        (Role::Schemas | Role::Schema | Role::ElementSchema, _) => &[Array, Enum, Map, Object],
        (Role::EnumValues, _) => &[EnumValue],
        (Role::Fields, _) => &[Field],
        (Role::MapKey, _) => &[MapKey],
        (Role::MapValue, _) => &[MapValue],
        (Role::Request | Role::Response, _) if holder.version == 2 => &[CommandPayload],
        (Role::Request, _) => &[CommandRequest],
        (Role::Response, _) => &[CommandResponse],
        (Role::Properties, _) => &[Property],
    }
}

/// A class's members that hold elements, with the fewest and the most that each takes.
fn roles(class: Class, dtdl: u8) -> Vec<(Role, usize, usize)> {
    let any = usize::MAX;
    let in_v2 = |limited, otherwise| if dtdl == 2 { limited } else { otherwise };
    match class {
        Class::Interface => {
            vec![
                (Role::Extends, 0, in_v2(2, any)),
                (Role::Schemas, 0, any),
                (Role::Contents, 0, any),
            ]
        }
        Class::Command => vec![(Role::Request, 0, 1), (Role::Response, 0, 1)],
        Class::Relationship => vec![(Role::Properties, 0, in_v2(300, any))],
        Class::Array => vec![(Role::ElementSchema, 1, 1)],
        Class::Enum => {
            vec![(Role::ValueSchema, 1, 1), (Role::EnumValues, in_v2(1, 0), in_v2(100, any))]
        }
        Class::Map => vec![(Role::MapKey, 1, 1), (Role::MapValue, 1, 1)],
        Class::Object => vec![(Role::Fields, in_v2(1, 0), in_v2(30, any))],
        Class::EnumValue | Class::Primitive(_) => Vec::new(),
        _ => vec![(Role::Schema, 1, 1)],
    }
}

/// An element's members, each under its term. The reader removes those that it understands.
struct Members<'a>(Vec<(&'a str, &'a Json)>);

impl<'a> Members<'a> {
    fn of(written: &'a Map<String, Json>, context: &Context) -> Self {
        let extended = [
            (Extension::QuantitativeTypes, "unit"),
            (Extension::Annotation, "annotates"),
            (Extension::Overriding, "overrides"),
        ];
        let term = |name: &'a str| {
            let is_match = |(extension, term): &&(Extension, &str)| {
                context.term(*extension, "property", name) == Some(*term)
            };
            match name.starts_with("dtmi:dtdl:extension:") {
                true => extended.iter().find(is_match).map_or(name, |(_, term)| *term),
                false => context.core("dtmi:dtdl:property:", name),
            }
        };
        let ordinary = written
            .iter()
            .filter(|(name, _)| !matches!(name.as_str(), "@context" | "@id" | "@type"));
        Self(ordinary.map(|(name, value)| (term(name), value)).collect())
    }

    /// Reads a member if it is there.
    fn take<T: Default>(
        &mut self,
        term: &str,
        read: impl FnOnce(&'a Json) -> Checked<T>,
    ) -> Checked<T> {
        let mut found = self.0.extract_if(.., |(name, _)| *name == term).map(|(_, value)| value);
        match (found.next(), found.next()) {
            (None, _) => Ok(T::default()),
            (Some(value), None) => read(value).map_err(|rule| format!("{term}: {rule}")),
            _ => Err(format!("{term} is given both as a term and as a DTMI")),
        }
    }

    fn needed<T>(
        &mut self,
        term: &str,
        read: impl FnOnce(&'a Json) -> Checked<Option<T>>,
    ) -> Checked<T> {
        self.take(term, read)?.ok_or_else(|| format!("{term} is required"))
    }
}

impl Reader {
    pub fn document(&mut self, document: &Document) -> Vec<Fault> {
        self.model.files.push(document.file.clone());
        let read = |json: &Json| {
            let Json::Object(written) = json else {
                let rule =
                    format!("must be an Interface or a list of them, not {}", describe_json(json));
                let (file, element) = (document.file.clone(), "the document".to_owned());
                return Some(Fault { file, element, rule });
            };
            self.element(written, None, Context::default()).err()
        };
        values(&document.json).iter().filter_map(read).take(super::MAX_FAULTS).collect()
    }

    fn element(
        &mut self,
        written: &Map<String, Json>,
        parent: Option<(Id, Role)>,
        mut context: Context,
    ) -> Result<(), Fault> {
        let (file, name) = (self.model.files.len() - 1, written.get("name").and_then(Json::as_str));
        let name = name.unwrap_or_default().to_owned();
        let mut element = Element { parent, file, name, ..Element::default() };
        let nested = self.read_members(written, &mut context, &mut element);
        let id = self.model.add(element);
        parent
            .iter()
            .for_each(|(holder, role)| self.model.elements[holder.0].links.push((*role, id)));
        for (role, all) in nested.map_err(|rule| self.model.fault(id, rule))? {
            for value in all {
                match value {
                    Json::Object(inner) if !classes(&self.model[id], role).is_empty() => {
                        self.element(inner, Some((id, role)), context)?
                    }
                    _ => self
                        .link(id, role, value, &context)
                        .map_err(|rule| self.model.fault(id, format!("{}: {rule}", role.name())))?,
                }
            }
        }
        Ok(())
    }

    /// Links to a standard schema, or notes a reference that is resolved after everything is read.
    fn link(&mut self, holder: Id, role: Role, value: &Json, context: &Context) -> Checked {
        let (text, allowed) =
            (value.as_str().unwrap_or_default(), classes(&self.model[holder], role));
        let takes_schema = allowed.contains(&Class::Array) && role != Role::Schemas;
        let standard = self.model.standard_schema(text, context);
        let is_string = standard == Some(Primitive::String.id());
        let is_integer = standard == Some(Primitive::Integer.id());
        let target = match standard {
            _ if role == Role::ValueSchema && !is_string && !is_integer => {
                return Err("must be integer or string".to_owned());
            }
            _ if role == Role::Schema && allowed.is_empty() && !is_string => {
                return Err("must be string".to_owned());
            }
            Some(schema) if takes_schema || allowed.is_empty() => schema,
            None if is_dtmi(text, context.version) => {
                self.references.push((holder, self.model[holder].links.len(), text.to_owned()));
                Id::default()
            }
            _ => {
                let forms = if takes_schema { "a schema of this @context, " } else { "" };
                return Err(format!("{} is not {forms}an element or a DTMI", describe_json(value)));
            }
        };
        self.model.elements[holder.0].links.push((role, target));
        Ok(())
    }

    /// Fills in the element, and returns the values of the members that hold other elements.
    fn read_members<'a>(
        &self,
        written: &'a Map<String, Json>,
        context: &mut Context,
        element: &mut Element,
    ) -> Checked<Vec<(Role, &'a [Json])>> {
        require(self.model.elements.len() < MAX_ELEMENTS, || {
            format!("a model may have at most {MAX_ELEMENTS} elements")
        })?;
        let within = written.get("@context").map(|member| context.within(member)).transpose();
        *context = within.as_ref().ok().copied().flatten().unwrap_or(*context);
        // The identifier is read before any fault is reported, so that the fault can name it.
        let dtmi = written.get("@id").map(|member| self.new_dtmi(member, context)).transpose();
        element.dtmi = dtmi.clone().ok().flatten();
        within.map_err(|rule| format!("@context: {rule}"))?;
        require(context.version > 0, || "@context is required at the top level".to_owned())?;
        dtmi.map_err(|rule| format!("@id: {rule}"))?;
        (element.version, element.has_raised_limits) = (context.version, context.has_raised_limits);

        let holder = element.parent.map(|(id, role)| (&self.model[id], role));
        let allowed =
            holder.map_or(&[Class::Interface][..], |(holder, role)| classes(holder, role));
        let cotypes = cotypes::read(written.get("@type"), allowed, context, element)
            .map_err(|rule| format!("@type: {rule}"))?;
        if element.class == Class::Interface || matches!(holder, Some((_, Role::Schemas))) {
            let dtmi = element.dtmi.as_ref().ok_or("@id is required")?;
            require(element.class != Class::Interface || dtmi.len() <= 128, || {
                "@id: an Interface's must not be longer than 128 characters".to_owned()
            })?;
        }
        require(
            element.class != Class::Interface
                || context.version == 2
                || interface_size(written) <= MAX_INTERFACE_BYTES,
            || "an Interface's text must not be larger than 1 MiB".to_owned(),
        )?;

        let mut members = Members::of(written, context);
        literals(&mut members, context, element)?;
        extended(&mut members, context, &cotypes, element)?;
        let mut nested = Vec::new();
        for (role, min, max) in roles(element.class, context.version) {
            let all = members.take(role.name(), |member| Ok(values(member)))?;
            require(all.len() >= min, || format!("{} is required", role.name()))?;
            require(all.len() <= max, || format!("{}: takes at most {max}", role.name()))?;
            nested.push((role, all));
        }
        let is_tolerated = |name: &str| match name.starts_with('@') {
            true => context.version == 2 && name != "@graph",
            false => element.is_informal,
        };
        match members.0.iter().find(|(name, _)| !is_tolerated(name)) {
            Some((name, _)) => Err(format!(
                "{} is not a member of {:?} or of its co-types",
                excerpt(name),
                element.class
            )),
            None => Ok(nested),
        }
    }

    fn new_dtmi(&self, value: &Json, context: &Context) -> Checked<String> {
        let dtmi = literal::dtmi(value, if context.version == 0 { 4 } else { context.version })?;
        let central = context.extension(Extension::IotCentral).map(|_| "dtmi:iotcentral:");
        let mut reserved = ["dtmi:dtdl:", "dtmi:standard:"].into_iter().chain(central);
        if let Some(prefix) = reserved.find(|prefix| dtmi.starts_with(prefix)) {
            return Err(format!("must not start with {prefix}"));
        }
        match self.model.find(dtmi) {
            Some(other) => Err(format!(
                "{dtmi} is already defined in {}",
                self.model.files[self.model[other].file]
            )),
            None => Ok(dtmi.to_owned()),
        }
    }
}

/// The members that the core language gives the element's class, and that hold no elements.
fn literals(members: &mut Members<'_>, context: &Context, element: &mut Element) -> Checked {
    use Class::*;
    let (class, dtdl) = (element.class, context.version);
    let max_name_length = if dtdl == 2 { 64 } else { 512 };
    let max_text_length = if context.has_raised_limits { 4096 } else { 512 };
    element.comment = members.take("comment", |member| literal::string(member, 512, dtdl))?;
    element.description =
        members.take("description", |member| literal::texts(member, max_text_length, dtdl))?;
    element.display_name =
        members.take("displayName", |member| literal::texts(member, max_name_length, dtdl))?;
    if matches!(class, Interface | Array | Enum | Map | Object) {
        element.name.clear();
    } else {
        element.name =
            members.needed("name", |member| literal::string(member, max_name_length, dtdl))?;
        require(is_name(&element.name), || {
            "name: must be letters, digits and _, start with a letter and not end with _".to_owned()
        })?;
    }
    if matches!(class, Property | Relationship) {
        element.is_writable = members.take("writable", |member| literal::boolean(member, dtdl))?;
    }
    match class {
        CommandRequest | CommandResponse if dtdl > 3 => {
            element.is_nullable =
                members.take("nullable", |member| literal::boolean(member, dtdl))?;
        }
        Command => members.take("commandType", |member| {
            let is_known = |text: &str| {
                let term = context.core("dtmi:dtdl:instance:CommandType:", text);
                matches!(term, "synchronous" | "asynchronous")
            };
            require(
                at_most_one(member)?.is_none_or(|value| value.as_str().is_some_and(is_known)),
                || "must be synchronous or asynchronous".to_owned(),
            )
        })?,
        EnumValue => {
            element.enum_value = members.needed("enumValue", |member| {
                let text =
                    literal::string(member, usize::MAX, dtdl).map(|text| text.map(Value::from));
                text.or_else(|_| Ok(literal::integer(member, dtdl)?.map(Value::from)))
            })?;
        }
        Relationship => {
            element.target = members.take("target", |member| {
                at_most_one(member)?
                    .map(|value| literal::dtmi(value, dtdl).map(str::to_owned))
                    .transpose()
            })?;
            let mut within = |term, min, max| {
                members.take(term, |member| match literal::integer(member, dtdl)? {
                    Some(number) if number < min || number > max => {
                        Err(format!("must be from {min} to {max}"))
                    }
                    number => Ok(number),
                })
            };
            element.min_multiplicity = within("minMultiplicity", 0, 0)?;
            element.max_multiplicity =
                within("maxMultiplicity", 1, if dtdl == 2 { 500 } else { i32::MAX })?;
        }
        _ => {}
    }
    Ok(())
}

/// The members that co-types bring.
fn extended(
    members: &mut Members<'_>,
    context: &Context,
    cotypes: &Cotypes,
    element: &mut Element,
) -> Checked {
    let dtdl = context.version;
    if let Some(quantity) = cotypes.quantity {
        element.unit = members.take("unit", |member| {
            let Some(value) = at_most_one(member)? else { return Ok(None) };
            let text = value.as_str().unwrap_or_default();
            let term = context.term(Extension::QuantitativeTypes, "unit", text);
            let term = term.unwrap_or_else(|| context.core("dtmi:standard:unit:", text));
            let unit = quantity.unit(term).filter(|unit| {
                unit.is_in_v2 || context.extension(Extension::QuantitativeTypes).is_some()
            });
            require(unit.is_some(), || {
                format!("{} is not a {}", describe_json(value), quantity.unit_type)
            })?;
            Ok(unit)
        })?;
        require(element.unit.is_some() || element.central_type.is_some(), || {
            "unit is required with a semantic type".to_owned()
        })?;
    }
    if cotypes.is_annotation {
        element.annotates =
            Some(members.needed("annotates", |member| literal::string(member, 512, dtdl))?);
    }
    if cotypes.is_override {
        element.overrides_unit = members.needed("overrides", |member| {
            let text = at_most_one(member)?.and_then(Json::as_str).unwrap_or_default();
            let term = context.term(Extension::QuantitativeTypes, "property", text);
            require(term == Some("unit"), || {
                "must be a member that an extension defines: unit".to_owned()
            })?;
            Ok(Some(true))
        })?;
    }
    Ok(())
}

/// The bytes of an Interface's text without spaces, and without the Interfaces inside it.
fn interface_size(written: &Map<String, Json>) -> usize {
    fn size(json: &Json) -> usize {
        match json {
            Json::Object(inner)
                if inner
                    .get("@type")
                    .is_some_and(|types| values(types).iter().any(|kind| kind == "Interface")) =>
            {
                0
            }
            Json::Object(inner) => interface_size(inner),
            Json::Array(items) => 1 + items.iter().map(|item| size(item) + 1).sum::<usize>(),
            Json::String(text) => text.len() + 2,
            plain => plain.to_string().len(),
        }
    }
    1 + written.iter().map(|(name, value)| name.len() + 4 + size(value)).sum::<usize>()
}
