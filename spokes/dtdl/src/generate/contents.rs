//! Variables as Properties, and methods as Commands.

use serde_json::{Value as Json, json};
use spokewise_core::{Argument, Method, Node, Result, Variable};

use super::names::{Names, add_texts, clipped};
use super::{Generator, unit_for};

impl Generator {
    pub(super) fn element(&mut self, subject: &str, class: &str, name: &str, node: &Node) -> Json {
        let mut element = json!({"@type": class, "name": name});
        self.describe(subject, &mut element, node);
        element
    }

    pub(super) fn describe(&mut self, subject: &str, element: &mut Json, node: &Node) {
        if !add_texts(element, node) {
            self.warn(
                subject,
                "a text is cut to 512 characters, or left out for its language code",
            );
        }
    }

    /// Makes a Property. A value that fits no schema travels as its JSON text, and cannot be
    /// written.
    pub(super) async fn property(
        &mut self,
        subject: &str,
        name: &str,
        node: &Node,
        variable: &Variable,
        depth: usize,
    ) -> Result<Json> {
        let mut element = self.element(subject, "Property", name, node);
        let schema = self.schema(subject, &variable.data_type, variable.rank, depth).await?;
        if variable.access.write && schema.is_some() {
            element["writable"] = true.into();
        }
        element["schema"] = schema.unwrap_or_else(|| self.as_text(subject));
        if let Some(unit) = &variable.unit {
            let numeric = ["double", "float", "integer", "long", "byte", "short"];
            let is_numeric = element["schema"]
                .as_str()
                .is_some_and(|term| numeric.contains(&term) || term.starts_with("unsigned"));
            match unit_for(unit).filter(|_| is_numeric) {
                Some((semantic_type, known)) => {
                    (element["@type"], element["unit"]) =
                        (json!(["Property", semantic_type]), known.name.into())
                }
                None => {
                    element["comment"] = clipped(&format!("Unit: {}", unit.symbol));
                    self.warn(
                        subject,
                        format_args!("the unit {:?} is only in a comment", unit.symbol),
                    );
                }
            }
        }
        Ok(element)
    }

    fn as_text(&mut self, subject: &str) -> Json {
        self.warn(subject, "no schema holds its data type, so it becomes a string of JSON");
        "string".into()
    }

    /// Makes a Command. Several arguments become the fields of one Object.
    pub(super) async fn command(
        &mut self,
        subject: &str,
        name: &str,
        node: &Node,
        method: &Method,
    ) -> Result<Json> {
        let mut element = self.element(subject, "Command", name, node);
        for (member, all) in [("request", &method.inputs), ("response", &method.outputs)] {
            let (mut names, mut fields) = (Names::default(), Vec::new());
            for Argument { name, data_type, rank, description } in all {
                let schema = self
                    .schema(subject, data_type, *rank, self.depth() - usize::from(all.len() > 1))
                    .await?;
                let mut field = json!({"name": names.take(name), "schema": schema.unwrap_or_else(|| self.as_text(subject))});
                description.iter().for_each(|text| field["description"] = clipped(text));
                fields.push(field);
            }
            match fields.len() {
                0 => {}
                1 => element[member] = fields.remove(0),
                _ => {
                    element[member] =
                        json!({"name": member, "schema": {"@type": "Object", "fields": fields}})
                }
            }
        }
        Ok(element)
    }

    /// Warns of the nodes under a variable or a method, except those that its element expresses.
    pub(super) fn warn_of_children(&mut self, subject: &str, node: &Node) {
        let is_stated =
            |name: &str| matches!(name, "EngineeringUnits" | "InputArguments" | "OutputArguments");
        let lost: Vec<_> = node
            .children()
            .map(|child| &*child.name)
            .filter(|name| !is_stated(name))
            .take(20)
            .collect();
        if !lost.is_empty() {
            self.warn(
                subject,
                format_args!("what lies beneath it is not expressed: {}", lost.join(", ")),
            );
        }
    }
}
