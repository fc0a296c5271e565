//! The schemas that the language and its extensions define.

use spokewise_core::Value;

use super::context::{Context, Extension};
use super::primitive::PRIMITIVES;
use super::{Class, Element, Id, Model, Primitive, Quantity, Role};

/// Each with GeoJSON's name for it, and how many arrays deep its coordinates lie.
const GEOSPATIAL: [(&str, &str, usize); 6] = [
    ("point", "Point", 1),
    ("multiPoint", "MultiPoint", 2),
    ("lineString", "LineString", 2),
    ("multiLineString", "MultiLineString", 3),
    ("polygon", "Polygon", 3),
    ("multiPolygon", "MultiPolygon", 4),
];

impl Default for Model {
    fn default() -> Self {
        let mut model =
            Self { elements: Vec::new(), by_dtmi: Default::default(), files: Vec::new() };
        for (primitive, term, version) in PRIMITIVES {
            let dtmi = Some(format!("dtmi:dtdl:instance:Schema:{term};{version}"));
            let class = Class::Primitive(primitive);
            model.add(Element { class, version, dtmi, ..Element::default() });
        }
        model
    }
}

/// Whether version 2 gives the term a meaning, so that a model cannot use it as its own co-type.
pub fn is_reserved_in_v2(term: &str) -> bool {
    const OTHERS: &str = "Array Boolean Command CommandPayload CommandType ComplexSchema Component \
        Content Date DateTime Double Duration Entity Enum EnumValue Field Float Integer Interface \
        Long Map MapKey MapValue NamedEntity NumericSchema Object PrimitiveSchema Property \
        Relationship Schema SchemaField SemanticType SemanticUnit String Telemetry TemporalSchema \
        Time Unit UnitAttribute BinaryPrefix BinaryUnit DecimalPrefix DecimalUnit QuantitativeType \
        RatioUnit asynchronous synchronous commandType comment contents description displayName \
        elementSchema enumValue enumValues exponent extends fields languageVersion mapKey mapValue \
        maxMultiplicity minMultiplicity name properties request response schema schemas symbol \
        target unit valueSchema writable baseUnit bottomUnit prefix topUnit";
    OTHERS.split_whitespace().any(|word| word == term)
        || PRIMITIVES.iter().any(|(_, name, version)| *name == term && *version == 2)
        || GEOSPATIAL.iter().any(|(name, ..)| *name == term)
        || Quantity::all().iter().filter(|quantity| quantity.types.iter().any(|kind| kind.1)).any(
            |quantity| {
                quantity.unit_type == term
                    || quantity.types.contains(&(term, true))
                    || quantity.unit(term).is_some_and(|unit| unit.is_in_v2)
            },
        )
}

impl Model {
    /// The standard schema that `text` names in this context. Complex ones are added on first use.
    pub(super) fn standard_schema(&mut self, text: &str, context: &Context) -> Option<Id> {
        let (stem, version) = text.split_once(';').unwrap_or((text, ""));
        let is_older =
            matches!(version.as_bytes(), [digit @ b'2'..=b'4'] if digit - b'0' <= context.version);
        let core = |prefix| stem.strip_prefix(prefix).filter(|_| is_older).unwrap_or(text);
        let term = core("dtmi:dtdl:instance:Schema:");
        if let Some((primitive, ..)) = PRIMITIVES
            .iter()
            .find(|(_, name, version)| *name == term && *version <= context.version)
        {
            return Some(primitive.id());
        }
        let double = Primitive::Double.id();
        let term = core("dtmi:standard:schema:geospatial:");
        if let Some((_, kind, depth)) = GEOSPATIAL.iter().find(|(name, ..)| *name == term) {
            return Some(self.once(format!("dtmi:standard:schema:geospatial:{term};2"), |model| {
                let kind = model.words(std::iter::once(*kind));
                let coordinates = (0..*depth).fold(double, |inner, _| model.array(inner));
                let bounds = model.array(double);
                model.object(&[("type", kind), ("coordinates", coordinates), ("bbox", bounds)])
            }));
        }
        if context.version > 3 && core("dtmi:standard:schema:") == "scaledDecimal" {
            let fields = [("scale", Primitive::Integer.id()), ("value", Primitive::Decimal.id())];
            let dtmi = "dtmi:standard:schema:scaledDecimal;4".to_owned();
            return Some(self.once(dtmi, |model| model.object(&fields)));
        }
        let axes = match context.term(Extension::IotCentral, "schema", text) {
            Some("vector") => Some(("vector", ["x", "y", "z"])),
            Some("geopoint") => Some(("geopoint", ["lat", "lon", "alt"])),
            _ => None,
        };
        if let Some((term, axes)) = axes {
            let fields = axes.map(|name| (name, double));
            return Some(
                self.once(format!("dtmi:iotcentral:schema:{term};2"), |model| {
                    model.object(&fields)
                }),
            );
        }
        let term = context.term(Extension::QuantitativeTypes, "enum", text)?;
        let term = if term == "EnergyRateUnit" { "PowerUnit" } else { term };
        let quantity = Quantity::all().iter().find(|quantity| quantity.unit_type == term)?;
        Some(self.once(unit_enum(quantity), |model| {
            model.words(quantity.units.iter().map(|unit| unit.name))
        }))
    }

    fn once(&mut self, dtmi: String, make: impl FnOnce(&mut Self) -> Id) -> Id {
        self.find(&dtmi).unwrap_or_else(|| {
            let id = make(self);
            self.elements[id.0].dtmi = Some(dtmi.clone());
            self.by_dtmi.insert(dtmi, id);
            id
        })
    }

    fn standard(&mut self, class: Class, name: &str, links: Vec<(Role, Id)>) -> Id {
        let id = Id(self.elements.len());
        for (role, part) in links.iter().filter(|link| link.1.0 >= PRIMITIVES.len()) {
            self.elements[part.0].parent = Some((id, *role));
        }
        self.add(Element { class, version: 2, name: name.to_owned(), links, ..Element::default() })
    }

    fn array(&mut self, element: Id) -> Id {
        self.standard(Class::Array, "", vec![(Role::ElementSchema, element)])
    }

    fn object(&mut self, fields: &[(&str, Id)]) -> Id {
        let field = |(name, schema): &(&str, Id)| {
            (Role::Fields, self.standard(Class::Field, name, vec![(Role::Schema, *schema)]))
        };
        let links = fields.iter().map(field).collect();
        self.standard(Class::Object, "", links)
    }

    fn words(&mut self, words: impl Iterator<Item = &'static str>) -> Id {
        let mut links = vec![(Role::ValueSchema, Primitive::String.id())];
        for word in words {
            let id = self.standard(Class::EnumValue, word, Vec::new());
            self.elements[id.0].enum_value = Value::from(word);
            links.push((Role::EnumValues, id));
        }
        self.standard(Class::Enum, "", links)
    }
}

/// The DTMI of the Enum of a quantity's units.
pub fn unit_enum(quantity: &Quantity) -> String {
    format!("dtmi:dtdl:extension:quantitativeTypes:v1:enum:{}", quantity.unit_type)
}
