//! Index ranges such as `2`, `2:5` and `0,1:3`.
//!
//! Reads are cut here, not by the server: some servers ignore the range and return the whole array,
//! and the answer does not always show that they did.

use std::fmt;
use std::str::FromStr;

use opcua::types::{Array, DataValue, NumericRange, StatusCode, Variant};
use spokewise_core::{Error, Result, excerpt};

use crate::status::{self, ErrorCode};

/// For each dimension, its first index and, unless it picks a single element, its last.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Range(Vec<(u32, Option<u32>)>);

impl FromStr for Range {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let index = |digits: &str| digits.parse::<u32>().ok().filter(|_| !digits.starts_with('+'));
        let bounds = text.split(',').map(|part| match part.split_once(':') {
            Some((first, last)) => {
                let (first, last) = (index(first)?, index(last)?);
                (first < last).then_some((first, Some(last)))
            }
            None => Some((index(part)?, None)),
        });
        bounds.collect::<Option<_>>().map(Self).ok_or_else(|| {
            let detail = format!(
                "{} is not an index such as 2, or a rising range such as 2:5",
                excerpt(text)
            );
            Error::invalid(detail).with_code(StatusCode::BadIndexRangeInvalid)
        })
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self
            .0
            .iter()
            .map(|(first, last)| last.map_or(first.to_string(), |last| format!("{first}:{last}")));
        f.write_str(&parts.collect::<Vec<_>>().join(","))
    }
}

impl Range {
    /// The number of dimensions that the selection has; a single index gives none.
    pub fn rank(&self) -> usize {
        self.0.iter().filter(|(_, last)| last.is_some()).count()
    }

    pub fn wire(&self) -> NumericRange {
        let one = |(first, last): &(u32, Option<u32>)| {
            last.map_or(NumericRange::Index(*first), |last| NumericRange::Range(*first, last))
        };
        match &self.0[..] {
            [only] => one(only),
            many => NumericRange::MultipleRanges(many.iter().map(one).collect()),
        }
    }

    /// Returns a range with the same number of dimensions that lies beyond any real array.
    pub fn beyond(&self) -> Self {
        Self(vec![(i32::MAX as u32 - 1, None); self.0.len()])
    }

    /// Applies the range to what was read. A bad value is left as it is.
    pub fn cut_read(&self, read: &mut DataValue) -> Result<()> {
        if !read.status().is_bad() {
            read.value = Some(self.cut(&read.value.take().unwrap_or_default())?);
        }
        Ok(())
    }

    /// Reads the range that a client of the face has sent, if it has sent one.
    pub fn from_wire(range: &NumericRange) -> Result<Option<Self>> {
        (!range.is_none()).then(|| range.to_string().parse()).transpose()
    }

    /// Selects as a server does (Part 4, 7.27): the result keeps all dimensions, and a further
    /// dimension picks a part of each text or ByteString.
    pub fn select(&self, whole: &Variant) -> Result<Variant> {
        let mismatch = |_| no_data("the range does not fit the value");
        let Variant::Array(array) = whole else { return self.cut(whole).map_err(mismatch) };
        let dimensions = dimensions(array);
        let (outer, inner) = self.0.split_at(dimensions.len().min(self.0.len()));
        let (places, shape) = Self(outer.to_vec()).places(&dimensions).map_err(mismatch)?;
        let inner = Self(inner.to_vec());
        let values = places.into_iter().map(|place| match &array.values[place] {
            element if inner.0.is_empty() => Ok(element.clone()),
            Variant::String(_) | Variant::ByteString(_) if inner.0.len() == 1 => {
                // An element that is too short becomes null, and does not make the others fail.
                Ok(inner.cut(&array.values[place]).unwrap_or_else(|_| match array.value_type {
                    super::Builtin::String => Variant::String(Default::default()),
                    _ => Variant::ByteString(Default::default()),
                }))
            }
            _ => Err(no_data("the range has more dimensions than the value")),
        });
        let (values, dimensions) =
            (values.collect::<Result<_>>()?, (shape.len() > 1).then_some(shape));
        Ok(Array { value_type: array.value_type, values, dimensions }.into())
    }

    /// A range that runs over the end is cut short.
    fn cut(&self, whole: &Variant) -> Result<Variant> {
        match whole {
            Variant::Array(array) => {
                let (places, shape) = self.places(&dimensions(array))?;
                let mut values: Vec<_> =
                    places.into_iter().map(|place| array.values[place].clone()).collect();
                let kept = shape.into_iter().zip(&self.0).filter(|(_, (_, last))| last.is_some());
                let kept: Vec<u32> = kept.map(|(length, _)| length).collect();
                Ok(values.pop_if(|_| kept.is_empty()).unwrap_or_else(|| {
                    Array { value_type: array.value_type, values, dimensions: Some(kept) }.into()
                }))
            }
            Variant::ByteString(bytes) => {
                Ok(Variant::ByteString(self.cut_list::<_, Vec<_>>(bytes.as_ref())?.into()))
            }
            Variant::String(text) => {
                Ok(self.cut_list::<_, String>(&text.as_ref().chars().collect::<Vec<_>>())?.into())
            }
            _ => Err(no_data("the value is not an array")),
        }
    }

    /// Checks that `part` fills the range exactly, puts it into `whole`, and returns it in the
    /// shape that a server expects with this range.
    pub fn splice(&self, whole: &mut Variant, part: Variant) -> Result<Variant> {
        if let Variant::ByteString(bytes) = whole {
            let as_array = |value| match value {
                Variant::ByteString(bytes) => Variant::from(bytes.as_ref().to_vec()),
                other => other,
            };
            let mut array = Variant::from(bytes.as_ref().to_vec());
            let part = self.splice(&mut array, as_array(part))?;
            *whole = as_byte_string(&array);
            return Ok(as_byte_string(&part));
        }
        let Variant::Array(array) = whole else { return Err(no_data("the value is not an array")) };
        let (places, shape) = self.places(&dimensions(array))?;
        let lengths =
            self.0.iter().map(|(first, last)| u64::from(last.unwrap_or(*first) - first) + 1);
        if !lengths.eq(shape.iter().map(|length| u64::from(*length))) {
            return Err(no_data("the range runs over the end of the array"));
        }
        let (given, mut values) = match part {
            Variant::Array(part) => (dimensions(&part), part.values),
            single => (Vec::new(), vec![single]),
        };
        let spread = |lengths: &[u32]| {
            lengths.iter().copied().filter(|length| *length != 1).collect::<Vec<_>>()
        };
        if spread(&given) != spread(&shape) {
            let (wanted, got) = (places.len(), values.len());
            return Err(Error::invalid(format!(
                "the range {self} takes {wanted} elements in its own shape, and {got} were sent"
            )));
        }
        if array.value_type == super::Builtin::Variant {
            for value in values.iter_mut().filter(|value| !matches!(value, Variant::Variant(_))) {
                *value = Variant::Variant(Box::new(std::mem::take(value)));
            }
        }
        if values.iter().any(|value| value.scalar_type_id() != Some(array.value_type)) {
            return Err(Error::invalid(format!("the array's elements are {:?}", array.value_type)));
        }
        places
            .into_iter()
            .zip(&values)
            .for_each(|(place, value)| array.values[place] = value.clone());
        Ok(Array {
            value_type: array.value_type,
            values,
            dimensions: (shape.len() > 1).then_some(shape),
        }
        .into())
    }

    fn cut_list<T: Copy, C: FromIterator<T>>(&self, items: &[T]) -> Result<C> {
        Ok(self.places(&[items.len() as u32])?.0.into_iter().map(|place| items[place]).collect())
    }

    /// Returns the selected positions in the flat list, and the selection's length in each
    /// dimension.
    fn places(&self, dimensions: &[u32]) -> Result<(Vec<usize>, Vec<u32>)> {
        if dimensions.len() != self.0.len() {
            let detail = format!(
                "the value has {} dimensions; give an index for each, as in 0,2:5",
                dimensions.len()
            );
            return Err(Error::invalid(detail).with_code(StatusCode::BadIndexRangeInvalid));
        }
        let (mut places, mut shape) = (vec![0], Vec::new());
        for (&(first, last), &length) in self.0.iter().zip(dimensions) {
            if first >= length {
                return Err(no_data(&format!("there is no index {first} among {length} elements")));
            }
            let picked = first as usize..=last.unwrap_or(first).min(length - 1) as usize;
            shape.push(picked.clone().count() as u32);
            places = places
                .iter()
                .flat_map(|row| picked.clone().map(move |index| row * length as usize + index))
                .collect();
        }
        Ok((places, shape))
    }
}

fn as_byte_string(array: &Variant) -> Variant {
    let bytes = array.as_array().into_iter().flatten();
    let bytes =
        bytes.filter_map(|byte| if let Variant::Byte(byte) = byte { Some(*byte) } else { None });
    Variant::ByteString(bytes.collect::<Vec<_>>().into())
}

fn dimensions(array: &Array) -> Vec<u32> {
    array
        .dimensions
        .clone()
        .filter(|stated| stated.len() > 1)
        .unwrap_or_else(|| vec![array.values.len() as u32])
}

fn no_data(detail: &str) -> Error {
    Error { detail: detail.to_owned(), ..status::error(StatusCode::BadIndexRangeNoData) }
}

#[cfg(test)]
mod tests {
    use opcua::types::UAString;

    use super::*;

    fn select(range: &str, whole: impl Into<Variant>) -> Option<Variant> {
        range.parse::<Range>().unwrap().select(&whole.into()).ok()
    }

    fn matrix(values: Vec<i32>, dimensions: [u32; 2]) -> Variant {
        let values = values.into_iter().map(Variant::from).collect();
        let dimensions = Some(dimensions.into());
        Array { value_type: crate::types::Builtin::Int32, values, dimensions }.into()
    }

    #[test]
    fn a_selection_keeps_its_dimensions_and_stops_at_the_end() {
        assert_eq!(select("1", vec![5, 6, 7]), Some(vec![6].into()));
        assert_eq!(select("1:9", vec![5, 6, 7]), Some(vec![6, 7].into()));
        let whole = || matrix((0..6).collect(), [2, 3]);
        assert_eq!(select("1,1:2", whole()), Some(matrix(vec![4, 5], [1, 2])));
        assert_eq!(
            [select("3", vec![5, 6, 7]), select("1", whole()), select("0", 5)],
            [None, None, None]
        );
    }

    #[test]
    fn a_further_dimension_picks_letters() {
        assert_eq!(select("1:2", "Türen"), Some("ür".into()));
        let texts = Variant::from(vec!["pump".to_owned(), "a".to_owned()]);
        let picked = Variant::from(vec![UAString::from("um"), UAString::null()]);
        assert_eq!(select("0:1,1:2", texts), Some(picked));
        assert_eq!(select("0,0", vec![5]), None);
    }
}
