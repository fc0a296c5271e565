//! The part of OPC UA's vocabulary that all providers use to describe their models.

/// The last segment of the path at which an OPC UA variable's value is read and written.
pub const VALUE_ATTRIBUTE: &str = "13";

macro_rules! standard_types {
    ($($name:ident = $number:literal,)*) => {
        /// A type or a modelling rule that OPC UA defines, with OPC UA's name and number.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum StandardType {
            $($name = $number,)*
        }

        impl StandardType {
            /// Returns `None` for a number that has no variant here.
            pub const fn from_number(number: u32) -> Option<Self> {
                match number {
                    $($number => Some(Self::$name),)*
                    _ => None,
                }
            }

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }
        }
    };
}

standard_types! {
    // Data types
    Boolean = 1, SByte = 2, Byte = 3, Int16 = 4, UInt16 = 5, Int32 = 6, UInt32 = 7, Int64 = 8,
    UInt64 = 9, Float = 10, Double = 11, String = 12, DateTime = 13, Guid = 14, ByteString = 15,
    XmlElement = 16, NodeId = 17, ExpandedNodeId = 18, StatusCode = 19, QualifiedName = 20,
    LocalizedText = 21, Structure = 22, DataValue = 23, BaseDataType = 24, DiagnosticInfo = 25,
    Number = 26, Integer = 27, UInteger = 28, Enumeration = 29,
    // Reference types
    NonHierarchicalReferences = 32, Organizes = 35, HasModellingRule = 37, HasTypeDefinition = 40,
    HasSubtype = 45, HasProperty = 46, HasComponent = 47, HasInterface = 17603, HasAddIn = 17604,
    // Object types and variable types
    BaseObjectType = 58, FolderType = 61, BaseDataVariableType = 63, PropertyType = 68,
    // Modelling rules
    Mandatory = 78, Optional = 80, OptionalPlaceholder = 11508,
}

impl StandardType {
    pub const fn number(self) -> u32 {
        self as u32
    }

    /// Whether this is one of the data types that all others descend from.
    pub const fn is_built_in(self) -> bool {
        self.number() <= Self::Enumeration.number()
    }
}

/// Names for the values of a `rank` field. A rank above zero is the number of dimensions.
pub enum Rank {}

impl Rank {
    pub const SCALAR_OR_ONE_DIMENSION: i32 = -3;
    /// A single value, or an array with any number of dimensions.
    pub const ANY: i32 = -2;
    pub const SCALAR: i32 = -1;
    pub const ONE_OR_MORE_DIMENSIONS: i32 = 0;
    pub const ONE_DIMENSION: i32 = 1;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Named, Scalar};

    #[test]
    fn a_scalar_and_its_standard_type_have_the_same_name_and_number() {
        assert_eq!(Named::scalar(Scalar::Boolean), StandardType::Boolean.into());
        assert_eq!(Named::scalar(Scalar::ByteString), StandardType::ByteString.into());
    }

    #[test]
    fn a_type_is_recognised_by_its_number_and_not_by_its_name() {
        let impostor = Named { name: "HasComponent".into(), ..Named::default() };
        assert!(!impostor.is(StandardType::HasComponent));
        assert_eq!(Named::standard("", 47).standard_type(), Some(StandardType::HasComponent));
        assert_eq!(Named::standard("Duration", 290).standard_type(), None);
    }
}
