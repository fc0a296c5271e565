//! One element and those written inside it, read by the rules for its class.

use serde_json::{Map, Value as Json};
use spokewise_core::{Value, excerpt};

use super::context::{Context, Extension};
use super::cotypes::{self, Cotypes};
use super::literal::{self, at_most_one, is_dtmi, is_name, shown, values};
use super::{Checked, Class, Document, Element, Fault, Id, Model, Primitive, Role, require};

const LARGEST_INTERFACE: usize = 1 << 20;
const MOST_ELEMENTS: usize = 2_000_000;

#[derive(Default)]
pub struct Reader {
    pub model: Model,
    pub references: Vec<Reference>,
}

/// A DTMI in place of an element: the holder, the place among its links, and the DTMI.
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

/// An element's members, each under its term, from which those that are understood are taken.
struct Members<'a>(Vec<(&'a str, &'a Json)>);

impl<'a> Members<'a> {
    fn of(written: &'a Map<String, Json>, context: &Context) -> Self {
        let extended = [
            (Extension::QuantitativeTypes, "unit"),
            (Extension::Annotation, "annotates"),
            (Extension::Overriding, "overrides"),
        ];
        let term = |name: &'a str| {
            let is_it =
                |own: &&(Extension, &str)| context.term(own.0, "property", name) == Some(own.1);
            match name.starts_with("dtmi:dtdl:extension:") {
                true => extended.iter().find(is_it).map_or(name, |own| own.1),
                false => context.core("dtmi:dtdl:property:", name),
            }
        };
        let ordinary =
            written.iter().filter(|own| !matches!(&**own.0, "@context" | "@id" | "@type"));
        Self(ordinary.map(|(name, value)| (term(name), value)).collect())
    }

    /// Reads a member if it is there.
    fn take<T: Default>(
        &mut self,
        term: &str,
        read: impl FnOnce(&'a Json) -> Checked<T>,
    ) -> Checked<T> {
        let mut found = self.0.extract_if(.., |own| own.0 == term).map(|own| own.1);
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
                let rule = format!("must be an Interface or a list of them, not {}", shown(json));
                let (file, element) = (document.file.clone(), "the document".to_owned());
                return Some(Fault { file, element, rule });
            };
            self.element(written, None, Context::default()).err()
        };
        values(&document.json).iter().filter_map(read).collect()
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
        let own = self.own_members(written, &mut context, &mut element);
        let id = self.model.add(element);
        parent
            .iter()
            .for_each(|(holder, role)| self.model.elements[holder.0].links.push((*role, id)));
        for (role, all) in own.map_err(|rule| self.model.fault(id, rule))? {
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

    /// A standard schema, or a reference that is resolved once all is read.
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
                return Err(format!("{} is not {forms}an element or a DTMI", shown(value)));
            }
        };
        self.model.elements[holder.0].links.push((role, target));
        Ok(())
    }

    /// Fills in the element, and gives the values of the members that hold others.
    fn own_members<'a>(
        &self,
        written: &'a Map<String, Json>,
        context: &mut Context,
        element: &mut Element,
    ) -> Checked<Vec<(Role, &'a [Json])>> {
        require(self.model.elements.len() < MOST_ELEMENTS, || {
            format!("a model may have at most {MOST_ELEMENTS} elements")
        })?;
        let within = written.get("@context").map(|own| context.within(own)).transpose();
        *context = within.as_ref().ok().copied().flatten().unwrap_or(*context);
        // The identifier comes before any other fault, so that the fault can name it.
        let dtmi = written.get("@id").map(|own| self.new_dtmi(own, context)).transpose();
        element.dtmi = dtmi.clone().ok().flatten();
        within.map_err(|rule| format!("@context: {rule}"))?;
        require(context.version > 0, || "@context is required at the top level".to_owned())?;
        dtmi.map_err(|rule| format!("@id: {rule}"))?;
        (element.version, element.has_raised_limits) = (context.version, context.has_raised_limits);

        let holder = element.parent.map(|(id, role)| (&self.model[id], role));
        let allowed = holder.map_or(&[Class::Interface][..], |(own, role)| classes(own, role));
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
                || own_size(written) <= LARGEST_INTERFACE,
            || "an Interface's text must not be larger than 1 MiB".to_owned(),
        )?;

        let mut members = Members::of(written, context);
        literals(&mut members, context, element)?;
        extended(&mut members, context, &cotypes, element)?;
        let mut held = Vec::new();
        for (role, fewest, most) in roles(element.class, context.version) {
            let all = members.take(role.name(), |own| Ok(values(own)))?;
            require(all.len() >= fewest, || format!("{} is required", role.name()))?;
            require(all.len() <= most, || format!("{}: takes at most {most}", role.name()))?;
            held.push((role, all));
        }
        let is_tolerated = |name: &str| match name.starts_with('@') {
            true => context.version == 2 && name != "@graph",
            false => element.is_informal,
        };
        match members.0.iter().find(|own| !is_tolerated(own.0)) {
            Some((name, _)) => Err(format!(
                "{} is not a member of {:?} or of its co-types",
                excerpt(name),
                element.class
            )),
            None => Ok(held),
        }
    }

    fn new_dtmi(&self, value: &Json, context: &Context) -> Checked<String> {
        let dtmi = literal::dtmi(value, if context.version == 0 { 4 } else { context.version })?;
        let central = context.extension(Extension::IotCentral).map(|_| "dtmi:iotcentral:");
        let mut reserved = ["dtmi:dtdl:", "dtmi:standard:"].into_iter().chain(central);
        if let Some(prefix) = reserved.find(|own| dtmi.starts_with(own)) {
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
    let longest_name = if dtdl == 2 { 64 } else { 512 };
    let longest_text = if context.has_raised_limits { 4096 } else { 512 };
    element.comment = members.take("comment", |own| literal::string(own, 512, dtdl))?;
    element.description =
        members.take("description", |own| literal::texts(own, longest_text, dtdl))?;
    element.display_name =
        members.take("displayName", |own| literal::texts(own, longest_name, dtdl))?;
    if matches!(class, Interface | Array | Enum | Map | Object) {
        element.name.clear();
    } else {
        element.name = members.needed("name", |own| literal::string(own, longest_name, dtdl))?;
        require(is_name(&element.name), || {
            "name: must be letters, digits and _, start with a letter and not end with _".to_owned()
        })?;
    }
    if matches!(class, Property | Relationship) {
        element.is_writable = members.take("writable", |own| literal::boolean(own, dtdl))?;
    }
    match class {
        CommandRequest | CommandResponse if dtdl > 3 => {
            element.is_nullable = members.take("nullable", |own| literal::boolean(own, dtdl))?;
        }
        Command => members.take("commandType", |own| {
            let is_known = |own: &str| {
                let term = context.core("dtmi:dtdl:instance:CommandType:", own);
                matches!(term, "synchronous" | "asynchronous")
            };
            require(at_most_one(own)?.is_none_or(|own| own.as_str().is_some_and(is_known)), || {
                "must be synchronous or asynchronous".to_owned()
            })
        })?,
        EnumValue => {
            element.enum_value = members.needed("enumValue", |own| {
                let text = literal::string(own, usize::MAX, dtdl).map(|own| own.map(Value::from));
                text.or_else(|_| Ok(literal::integer(own, dtdl)?.map(Value::from)))
            })?;
        }
        Relationship => {
            element.target = members.take("target", |own| {
                at_most_one(own)?.map(|own| literal::dtmi(own, dtdl).map(str::to_owned)).transpose()
            })?;
            let mut within = |term, least, most| {
                members.take(term, |own| match literal::integer(own, dtdl)? {
                    Some(number) if number < least || number > most => {
                        Err(format!("must be from {least} to {most}"))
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
        element.unit = members.take("unit", |own| {
            let Some(value) = at_most_one(own)? else { return Ok(None) };
            let text = value.as_str().unwrap_or_default();
            let term = context.term(Extension::QuantitativeTypes, "unit", text);
            let term = term.unwrap_or_else(|| context.core("dtmi:standard:unit:", text));
            let unit = quantity.unit(term).filter(|unit| {
                unit.is_in_v2 || context.extension(Extension::QuantitativeTypes).is_some()
            });
            require(unit.is_some(), || {
                format!("{} is not a {}", shown(value), quantity.unit_type)
            })?;
            Ok(unit)
        })?;
        require(element.unit.is_some() || element.central_type.is_some(), || {
            "unit is required with a semantic type".to_owned()
        })?;
    }
    if cotypes.is_annotation {
        element.annotates =
            Some(members.needed("annotates", |own| literal::string(own, 512, dtdl))?);
    }
    if cotypes.is_override {
        element.overrides_unit = members.needed("overrides", |own| {
            let text = at_most_one(own)?.and_then(Json::as_str).unwrap_or_default();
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
fn own_size(written: &Map<String, Json>) -> usize {
    fn size(json: &Json) -> usize {
        match json {
            Json::Object(inner)
                if inner
                    .get("@type")
                    .is_some_and(|own| values(own).iter().any(|kind| kind == "Interface")) =>
            {
                0
            }
            Json::Object(inner) => own_size(inner),
            Json::Array(items) => 1 + items.iter().map(|item| size(item) + 1).sum::<usize>(),
            Json::String(text) => text.len() + 2,
            plain => plain.to_string().len(),
        }
    }
    1 + written.iter().map(|(name, value)| name.len() + 4 + size(value)).sum::<usize>()
}
