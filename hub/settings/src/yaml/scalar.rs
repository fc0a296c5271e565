//! What a YAML scalar means. None is changed by being read, and no error quotes one.

use serde_json::{Number, Value as Json};
use spokewise_core::{Error, Result};
use yaml_rust2::Yaml;
use yaml_rust2::parser::Tag;
use yaml_rust2::scanner::TScalarStyle;

const STANDARD_TAGS: &str = "tag:yaml.org,2002:";

#[derive(Clone)]
pub struct Scalar {
    pub text: String,
    pub style: TScalarStyle,
    pub tag: Option<Tag>,
}

impl Scalar {
    pub fn is_merge_key(&self) -> bool {
        self.text == "<<" && self.style == TScalarStyle::Plain
    }

    /// Where the place `takes_text`, a number is refused if it would be spelt anew, as `1.10`,
    /// `1e3` and `0x10` would.
    pub fn value(&self, takes_text: bool) -> Result<Json> {
        let text = &self.text;
        if self.is_text()? {
            return Ok(text.as_str().into());
        }
        let number = match Yaml::from_str(text) {
            Yaml::Null => return Ok(Json::Null),
            Yaml::Boolean(flag) => return Ok(flag.into()),
            Yaml::Integer(number) => Some(Number::from(number)),
            Yaml::Real(_) if is_whole(text) => None,
            Yaml::Real(_) => text.parse().ok().and_then(Number::from_f64).filter(|number| {
                let mut digits = text.bytes().take_while(|byte| !b"eE".contains(byte));
                number.as_f64() != Some(0.0) || !digits.any(|digit| matches!(digit, b'1'..=b'9'))
            }),
            // The standard reads these as null, and the library as text.
            _ if ["Null", "NULL"].contains(&&**text) => {
                return Err(Error::invalid(
                    "may be null or a text; write null, or put it in quotes",
                ));
            }
            _ => return Ok(text.as_str().into()),
        };
        let number = number
            .ok_or_else(|| Error::invalid("this number would lose digits; put it in quotes"))?;
        // Older YAML reads a leading zero as octal.
        let has_leading_zero = is_whole(text) && matches!(unsigned(text).as_bytes(), [b'0', _, ..]);
        if has_leading_zero {
            let fault = "must be a string in quotes, or a number without a leading zero";
            return Err(Error::invalid(fault));
        }
        if takes_text && number.to_string() != *text {
            return Err(Error::invalid(
                "must be a string; it would change by being read as a number, so put it in quotes",
            ));
        }
        Ok(number.into())
    }

    /// Refuses a key that other readers of YAML would spell differently.
    pub fn check_key(&self) -> Result<()> {
        let stays = self.is_text()?
            || match Yaml::from_str(&self.text) {
                Yaml::Integer(number) => number.to_string() == self.text,
                Yaml::Boolean(flag) => flag.to_string() == self.text,
                Yaml::Null => false,
                _ => true,
            };
        let fault = "this key would change by being read as a number, a boolean or null";
        stays.then_some(()).ok_or_else(|| Error::invalid(format!("{fault}; put it in quotes")))
    }

    fn is_text(&self) -> Result<bool> {
        match &self.tag {
            None => Ok(self.style != TScalarStyle::Plain),
            Some(Tag { handle, suffix }) if handle == STANDARD_TAGS => Ok(self.style
                != TScalarStyle::Plain
                || !["bool", "int", "float", "null"].contains(&&**suffix)),
            Some(Tag { handle, suffix }) if [&**handle, suffix].concat() == "!" => Ok(true),
            // With `!env TOKEN`, the token would be the word TOKEN.
            Some(_) => Err(Error::invalid(
                "starts with a tag, which the hub does not know; put a text that starts with ! in \
                 quotes, and name a secret as {$secret: name}",
            )),
        }
    }
}

fn unsigned(text: &str) -> &str {
    text.trim_start_matches(['+', '-'])
}

fn is_whole(text: &str) -> bool {
    unsigned(text).bytes().all(|byte| byte.is_ascii_digit())
}
