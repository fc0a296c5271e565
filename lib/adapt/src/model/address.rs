//! Splits a path of the form `<resource>[/$value[/<field>...]]`.

use spokewise_core::Path;

const VALUE: &str = "$value";

#[derive(Clone)]
pub struct Address {
    pub resource: Path,
    /// `None` means the payload as it is. An empty list means its typed value.
    pub fields: Option<Vec<String>>,
}

impl Address {
    pub fn of(path: &Path) -> Self {
        let segments = path.segments();
        match segments.iter().position(|segment| segment == VALUE) {
            Some(at) => Self {
                resource: Path::new(&segments[..at]),
                fields: Some(segments[at + 1..].to_vec()),
            },
            None => Self { resource: path.clone(), fields: None },
        }
    }
}

pub fn value_path(resource: &Path, fields: &[String]) -> Path {
    fields.iter().fold(resource.join(VALUE), |path, field| path.join(field))
}
