use std::fmt;

/// An exact number, `digits` times ten to the `exponent`, for the sums and range checks that a
/// double would get wrong.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Decimal {
    digits: i128,
    exponent: i32,
}

/// Whether `text` is a number as JSON, XML Schema or a person writes it: `-1.5e3`, `+2`, `.5`.
pub(crate) fn is_numeral(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte))
        && text.parse::<f64>().is_ok()
}

impl Decimal {
    /// Returns `None` if this is not a numeral or has more than 38 significant digits.
    pub fn parse(text: &str) -> Option<Self> {
        if !is_numeral(text) {
            return None;
        }
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = format!("{whole}{fraction}");
        let significant = all.trim_end_matches('0');
        if significant.trim_start_matches(['+', '-']).is_empty() {
            return Some(Self::default());
        }
        let shift = i32::try_from(all.len() - significant.len()).ok()?
            - i32::try_from(fraction.len()).ok()?;
        let exponent = exponent.parse::<i32>().ok()?.checked_add(shift)?;
        Some(Self { digits: significant.parse().ok()?, exponent })
    }

    /// The number in units of ten to the `exponent`, if that is whole and fits.
    pub fn scaled(self, exponent: i32) -> Option<i128> {
        if self.digits == 0 {
            return Some(0);
        }
        let shift = self.exponent.checked_sub(exponent)?;
        let factor = 10_i128.checked_pow(shift.unsigned_abs())?;
        if shift >= 0 {
            self.digits.checked_mul(factor)
        } else {
            (self.digits % factor == 0).then(|| self.digits / factor)
        }
    }

    pub fn checked_add(self, other: Self) -> Option<Self> {
        let exponent = self.exponent.min(other.exponent);
        Some(Self {
            digits: self.scaled(exponent)?.checked_add(other.scaled(exponent)?)?,
            exponent,
        })
    }

    pub fn new(digits: i128, exponent: i32) -> Self {
        Self { digits, exponent }
    }
}

/// A number is written in JSON's syntax, without an exponent where that stays short.
impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(whole) = self.scaled(0) {
            return write!(f, "{whole}");
        }
        if !(-20..0).contains(&self.exponent) {
            return write!(f, "{}e{}", self.digits, self.exponent);
        }
        let places = self.exponent.unsigned_abs() as usize;
        let padded = format!("{:0>1$}", self.digits.unsigned_abs(), places + 1);
        let (whole, fraction) = padded.split_at(padded.len() - places);
        let sign = if self.digits < 0 { "-" } else { "" };
        write!(f, "{sign}{whole}.{}", fraction.trim_end_matches('0'))
    }
}
