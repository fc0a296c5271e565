//! `@context`: the version of the language and the extensions that apply to an element.

use serde_json::Value as Json;
use spokewise_core::excerpt;

use super::literal::{describe_json, is_dtmi, values};
use super::{Checked, require};

const CORE: &str = "dtmi:dtdl:context;";
const LIMITLESS: &str = "dtmi:dtdl:context;4#limitless";
const CORE_LIMITS: &str = "dtmi:dtdl:context;4#limits";
const RAISED_LIMITS: &str = "dtmi:dtdl:limits:onvif;1";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extension {
    QuantitativeTypes,
    Historization,
    Annotation,
    Overriding,
    Requirement,
    IotCentral,
}

/// Each extension's context without its version, and the versions that exist.
const EXTENSIONS: [(Extension, &str, &[u8]); 6] = [
    (Extension::QuantitativeTypes, "dtmi:dtdl:extension:quantitativeTypes", &[1, 2]),
    (Extension::Historization, "dtmi:dtdl:extension:historization", &[1, 2]),
    (Extension::Annotation, "dtmi:dtdl:extension:annotation", &[1, 2]),
    (Extension::Overriding, "dtmi:dtdl:extension:overriding", &[1, 2]),
    (Extension::Requirement, "dtmi:dtdl:extension:requirement", &[1]),
    (Extension::IotCentral, "dtmi:iotcentral:context", &[2]),
];

#[derive(Debug, Clone, Copy, Default)]
pub struct Context {
    /// It is zero outside any element.
    pub version: u8,
    versions: [Option<u8>; EXTENSIONS.len()],
    /// Version 2 tolerates an unknown extension, which may then define anything.
    pub is_incomplete: bool,
    pub has_raised_limits: bool,
}

impl Context {
    pub fn extension(&self, extension: Extension) -> Option<u8> {
        self.versions[extension as usize]
    }

    /// Returns the extension's term that `text` names, directly or by its DTMI. `kind` is `class`
    /// or the like.
    pub fn term<'a>(&self, extension: Extension, kind: &str, text: &'a str) -> Option<&'a str> {
        let version = self.extension(extension)?;
        if !text.contains(':') {
            return Some(text);
        }
        let prefix = match extension {
            Extension::IotCentral => format!("dtmi:iotcentral:{kind}:"),
            _ => format!("{}:v{version}:{kind}:", EXTENSIONS[extension as usize].1),
        };
        let term = text.strip_prefix(&prefix)?;
        if extension == Extension::IotCentral { term.strip_suffix(";2") } else { Some(term) }
    }

    /// Returns the core term that `text` names, directly or by its DTMI under `prefix`.
    pub fn core<'a>(&self, prefix: &str, text: &'a str) -> &'a str {
        let term = text.strip_prefix(prefix).and_then(|rest| rest.split_once(';'));
        term.filter(|(_, version)| version.as_bytes() == [b'0' + self.version])
            .map_or(text, |(term, _)| term)
    }

    /// The context inside an element that has this `@context`.
    pub fn within(mut self, member: &Json) -> Checked<Self> {
        let mut all = Vec::new();
        for value in values(member) {
            all.push(
                value
                    .as_str()
                    .ok_or_else(|| format!("takes DTMIs, not {}", describe_json(value)))?,
            );
        }
        // Extensions are checked against the version of the language, wherever that stands in the
        // list.
        let core = all.iter().rposition(|text| text.starts_with(CORE));
        if let Some(text) = core.map(|index| all[index]) {
            (self.version, self.has_raised_limits) = match &text[CORE.len()..] {
                "2" => (2, false),
                "3" => (3, false),
                "4" | "4#limitless" | "4#limits" => (4, false),
                _ => return Err(format!("{} is not DTDL 2, 3 or 4", excerpt(text))),
            };
        }
        require(self.version > 0, || format!("must include {CORE}2, 3 or 4"))?;
        for (index, text) in all.iter().copied().enumerate() {
            let follows_limitless = index > 0 && all[index - 1] == LIMITLESS;
            let sets_limits = [CORE_LIMITS, RAISED_LIMITS, "dtmi:dtdl:context;4"];
            match text {
                LIMITLESS => require(
                    all.get(index + 1).is_some_and(|next| sets_limits.contains(next)),
                    || format!("{LIMITLESS} must be followed by a context that sets limits"),
                )?,
                CORE_LIMITS | RAISED_LIMITS => {
                    require(follows_limitless, || format!("{text} must follow {LIMITLESS}"))?;
                    self.has_raised_limits = text == RAISED_LIMITS;
                }
                _ if text.starts_with(CORE) => {}
                _ => {
                    require(self.version == 2 || core.is_none_or(|core| core < index), || {
                        "the DTDL context must come before those of extensions".to_owned()
                    })?;
                    self.add_extension(text)?
                }
            }
        }
        Ok(self)
    }

    fn add_extension(&mut self, text: &str) -> Checked {
        let (stem, version) = text
            .split_once(';')
            .filter(|_| is_dtmi(text, self.version))
            .ok_or_else(|| format!("{} is not a DTMI with a version", excerpt(text)))?;
        let known = EXTENSIONS.iter().find(|(_, context, _)| *context == stem);
        let version = version
            .parse()
            .ok()
            .filter(|number| known.is_some_and(|(_, _, versions)| versions.contains(number)));
        require(version.is_some() || self.version == 2, || {
            format!("the extension {} is not supported", excerpt(text))
        })?;
        self.is_incomplete |= version.is_none();
        known.into_iter().for_each(|(extension, ..)| self.versions[*extension as usize] = version);
        Ok(())
    }
}
