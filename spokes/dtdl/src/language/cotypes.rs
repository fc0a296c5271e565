//! `@type`: an element's class, and the co-types that extensions give it.

use serde_json::Value as Json;
use spokewise_core::excerpt;

use super::context::{Context, Extension};
use super::literal::{describe_json, is_dtmi, values};
use super::standard::is_reserved_in_v2;
use super::{Checked, Class, Element, Quantity, require};

/// IoT Central's co-types, with the semantic type whose units each may have.
const CENTRAL: [(&str, &str); 5] = [
    ("State", ""),
    ("Event", ""),
    ("Location", ""),
    ("VelocityVector", "Velocity"),
    ("AccelerationVector", "Acceleration"),
];

/// Which further members the co-types allow.
#[derive(Default)]
pub struct Cotypes {
    pub quantity: Option<&'static Quantity>,
    pub is_annotation: bool,
    pub is_override: bool,
}

/// Sets the element's class, which is one of `allowed`, and its co-types.
pub fn read(
    member: Option<&Json>,
    allowed: &[Class],
    context: &Context,
    element: &mut Element,
) -> Checked<Cotypes> {
    let names =
        || allowed.iter().map(|class| format!("{class:?}")).collect::<Vec<_>>().join(" or ");
    let (mut class, mut others) = (None, Vec::new());
    for value in member.map_or(&[][..], values) {
        let text =
            value.as_str().ok_or_else(|| format!("takes text, not {}", describe_json(value)))?;
        let term = context.core("dtmi:dtdl:class:", text);
        match allowed.iter().copied().find(|class| format!("{class:?}") == term) {
            Some(found) if class.replace(found).is_none_or(|earlier| earlier == found) => {}
            Some(_) => return Err(format!("must have only one of {}", names())),
            None => others.push(text),
        }
    }
    use Class::*;
    let implied = allowed.first().copied().filter(|_| member.is_none()).filter(|class| {
        matches!(
            class,
            Field
                | EnumValue
                | MapKey
                | MapValue
                | CommandRequest
                | CommandResponse
                | CommandPayload
        )
    });
    element.class = class.or(implied).ok_or_else(|| format!("must be {} here", names()))?;
    let mut cotypes = Cotypes::default();
    for text in others {
        if !add_known(text, context, element, &mut cotypes)? {
            add_informal(text, context)?;
            element.is_informal = true;
        }
    }
    require(cotypes.is_annotation || !cotypes.is_override, || {
        "an Override must also be a ValueAnnotation".to_owned()
    })?;
    Ok(cotypes)
}

fn add_known(
    text: &str,
    context: &Context,
    element: &mut Element,
    cotypes: &mut Cotypes,
) -> Checked<bool> {
    use Class::*;
    let (class, dtdl) = (element.class, context.version);
    let term = |extension| context.term(extension, "class", text);
    let fits = |extension: Option<Extension>, classes: &[Class]| {
        let versions = match extension.map(|extension| (extension, context.extension(extension))) {
            None | Some((Extension::IotCentral, _)) => 2..=2,
            Some((Extension::QuantitativeTypes, Some(1))) => 2..=3,
            Some((Extension::QuantitativeTypes, _)) => 4..=4,
            Some((Extension::Requirement, _) | (_, Some(2))) => 3..=4,
            Some(_) => 3..=3,
        };
        require(classes.contains(&class), || {
            format!("{} cannot co-type a {class:?}", excerpt(text))
        })?;
        require(versions.contains(&dtdl), || {
            format!("{} of this version of its extension is not for DTDL v{dtdl}", excerpt(text))
        })
    };
    let built_in = (dtdl == 2).then(|| context.core("dtmi:standard:class:", text));
    let mut semantic =
        term(Extension::QuantitativeTypes).and_then(|name| Quantity::of_type(name, false));
    if semantic.is_some() {
        let classes = [Property, Telemetry, Field, MapValue, CommandRequest, CommandResponse];
        fits(Some(Extension::QuantitativeTypes), &classes)?;
    } else if let Some(found) = built_in.and_then(|name| Quantity::of_type(name, true)) {
        fits(None, &[Property, Telemetry])?;
        semantic = Some(found);
    }
    let central = CENTRAL.iter().find(|(name, _)| term(Extension::IotCentral) == Some(*name));
    let is_first = |name| {
        let earlier = element.semantic_type.map(|(name, _)| name).or(element.central_type);
        require(earlier.is_none_or(|earlier| earlier == name), || {
            "must have only one semantic type".to_owned()
        })
    };
    if let Some((name, quantity)) = semantic {
        is_first(name)?;
        (element.semantic_type, cotypes.quantity) = (semantic, Some(quantity));
    } else if let Some((name, like)) = central {
        fits(Some(Extension::IotCentral), &[Property, Telemetry]).and(is_first(name))?;
        element.central_type = Some(name);
        cotypes.quantity = Quantity::of_type(like, true).map(|(_, quantity)| quantity);
    } else {
        let marks: [(_, _, &[Class], _); 4] = [
            (
                Extension::Historization,
                "Historized",
                &[Property, Telemetry],
                &mut element.is_historized,
            ),
            (
                Extension::Annotation,
                "ValueAnnotation",
                &[Property, Telemetry],
                &mut cotypes.is_annotation,
            ),
            (Extension::Overriding, "Override", &[Property], &mut cotypes.is_override),
            (Extension::Requirement, "Required", &[Field], &mut element.is_required),
        ];
        let Some((extension, _, classes, mark)) =
            marks.into_iter().find(|(extension, name, ..)| term(*extension) == Some(*name))
        else {
            return Ok(false);
        };
        fits(Some(extension), classes)?;
        *mark = true;
    }
    Ok(true)
}

/// Checks an unknown co-type, which only version 2 allows.
fn add_informal(text: &str, context: &Context) -> Checked {
    let is_tolerated = match text.starts_with("dtmi:") {
        true => context.is_incomplete && is_dtmi(text, context.version),
        false => context.is_incomplete || !is_reserved_in_v2(text),
    };
    require(context.version == 2 && is_tolerated, || {
        format!("{} is not a co-type that the @context defines for this element", excerpt(text))
    })
}
