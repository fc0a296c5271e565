//! The decimal factor between a register and its value.

use std::fmt;
use std::str::FromStr;

use spokewise_core::{Error, Result, Value, excerpt};
use spokewise_payload::{convert, text};

const MAX_PLACES: u8 = 18;

/// The factor `digits / 10^places`. It is not a double, since no double is exactly 0.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Scale {
    digits: i64,
    places: u8,
}

impl Scale {
    pub const ONE: Self = Self { digits: 1, places: 0 };

    /// The double that is nearest to the exact product.
    pub fn of_whole(self, raw: i128) -> f64 {
        let product = raw * i128::from(self.digits);
        if product.unsigned_abs() < 1 << f64::MANTISSA_DIGITS {
            product as f64 / self.divisor()
        } else {
            format!("{product}e-{}", self.places).parse().unwrap_or(f64::NAN)
        }
    }

    pub fn of_float(self, raw: f64) -> f64 {
        raw * self.digits as f64 / self.divisor()
    }

    /// Returns the number of steps that make exactly this value. A float counts as its shortest
    /// decimal.
    pub fn to_whole(self, value: &Value) -> Option<i128> {
        let (shifted, digits) = (shifted(&text::bare(value), self.places)?, self.digits.into());
        (shifted.checked_rem(digits)? == 0).then(|| shifted / digits)
    }

    pub fn to_float(self, value: f64) -> f64 {
        value * self.divisor() / self.digits as f64
    }

    fn divisor(self) -> f64 {
        10_u64.pow(self.places.into()) as f64
    }
}

/// Returns the numeral times `10^places`, if that is a whole number.
fn shifted(numeral: &str, places: u8) -> Option<i128> {
    let numeral = numeral.trim();
    let (mantissa, exponent) = numeral.split_once(['e', 'E']).unwrap_or((numeral, "0"));
    let exponent = exponent.parse::<i32>().ok()?.checked_add(places.into())?;
    convert::whole(&Value::Decimal(format!("{mantissa}e{exponent}")))
}

impl FromStr for Scale {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let with = |places| Some(Self { digits: shifted(text, places)?.try_into().ok()?, places });
        (0..=MAX_PLACES).find_map(with).filter(|scale| scale.digits != 0).ok_or_else(|| {
            Error::invalid(format!(
                "{} is not a factor such as 0.1: not zero, and with at most {MAX_PLACES} digits",
                excerpt(text)
            ))
        })
    }
}

impl fmt::Display for Scale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (size, divisor) = (self.digits.unsigned_abs(), 10_u64.pow(self.places.into()));
        write!(f, "{}{}", if self.digits < 0 { "-" } else { "" }, size / divisor)?;
        match usize::from(self.places) {
            0 => Ok(()),
            places => write!(f, ".{:0places$}", size % divisor),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_value_is_a_whole_number_of_steps_or_nothing() {
        let tenth: Scale = "1E-01".parse().unwrap();
        assert_eq!((tenth.to_string().as_str(), tenth.of_whole(3)), ("0.1", 0.3));
        for exact in [Value::Double(21.7), Value::Float(21.7), Value::Decimal("2.17e1".into())] {
            assert_eq!(tenth.to_whole(&exact), Some(217));
        }
        for inexact in [21.75.into(), (0.1 + 0.2).into(), f64::NAN.into(), true.into(), "".into()] {
            assert_eq!(tenth.to_whole(&inexact), None, "{inexact:?}");
        }
        let largest = Value::Decimal("1844674407370955161.5".into());
        assert_eq!(tenth.to_whole(&largest), Some(u64::MAX.into()));
    }

    proptest! {
        #[test]
        fn what_is_read_can_be_written_back(raw: i32, digits in 1..99_999_i64, places in 0..9_u8) {
            let scale = Scale { digits, places };
            prop_assert_eq!(scale.to_whole(&scale.of_whole(raw.into()).into()), Some(raw.into()));
        }
    }
}
