//! Finds the type of JSON values while they are parsed, so that a fault comes with its line.

use std::fmt;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

/// Every integer up to this one is exactly a float.
const EXACT_IN_FLOAT: u64 = 1 << 53;

#[derive(Clone, Copy, PartialEq)]
pub enum Scalar {
    Boolean,
    Integer,
    /// An integer that a float would round.
    WideInteger,
    Float,
    Text,
    /// Values that only text holds without loss.
    Mixed,
}

impl Scalar {
    fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Integer, wider @ (Self::WideInteger | Self::Float))
            | (wider @ (Self::WideInteger | Self::Float), Self::Integer) => wider,
            _ if self == other => self,
            _ => Self::Mixed,
        }
    }
}

/// What all the values seen under one key have in common.
#[derive(Default)]
pub enum Shape {
    #[default]
    Null,
    Scalar(Scalar),
    List(Box<Shape>),
    Object(Vec<(String, Shape)>),
}

impl Shape {
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Scalar(Scalar::Boolean) => DataType::Boolean,
            Self::Scalar(Scalar::Integer | Scalar::WideInteger) => DataType::Int64,
            Self::Scalar(Scalar::Float) => DataType::Float64,
            Self::Scalar(Scalar::Text | Scalar::Mixed) | Self::Null => DataType::Utf8,
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Object(_) => DataType::Struct(self.fields()),
        }
    }

    pub fn members(&self) -> &[(String, Shape)] {
        match self {
            Self::Object(members) => members,
            _ => &[],
        }
    }

    pub fn fields(&self) -> Fields {
        let field = |(name, shape): &(String, Shape)| Field::new(name, shape.data_type(), true);
        self.members().iter().map(field).collect()
    }

    pub fn is_mixed(&self) -> bool {
        match self {
            Self::Null => false,
            Self::Scalar(scalar) => *scalar == Scalar::Mixed,
            Self::List(item) => item.is_mixed(),
            Self::Object(members) => members.iter().any(|(_, shape)| shape.is_mixed()),
        }
    }
}

/// Reads a row, or at the top of the file also an array of rows, into the shape of all rows.
pub struct Rows<'a> {
    pub shape: &'a mut Shape,
    pub is_top: bool,
}

impl<'de> DeserializeSeed<'de> for Rows<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        match self.is_top {
            true => input.deserialize_any(self),
            false => input.deserialize_map(self),
        }
    }
}

impl<'de> Visitor<'de> for Rows<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object for each row")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<(), A::Error> {
        let (key, shape) = ("", self.shape);
        Member { key, shape }.visit_map(map)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut rows: A) -> Result<(), A::Error> {
        let (shape, is_top) = (self.shape, false);
        while rows.next_element_seed(Rows { shape, is_top })?.is_some() {}
        Ok(())
    }
}

/// Reads one value into the shape of its key.
struct Member<'a> {
    key: &'a str,
    shape: &'a mut Shape,
}

impl Member<'_> {
    fn scalar<E: Error>(self, scalar: Scalar) -> Result<(), E> {
        *self.shape = match self.shape {
            Shape::Null => Shape::Scalar(scalar),
            Shape::Scalar(earlier) => Shape::Scalar(earlier.and(scalar)),
            _ => return Err(clash(self.key, "a plain value")),
        };
        Ok(())
    }

    fn integer<E: Error>(self, size: u64) -> Result<(), E> {
        self.scalar(match size {
            ..=EXACT_IN_FLOAT => Scalar::Integer,
            _ => Scalar::WideInteger,
        })
    }
}

fn clash<E: Error>(key: &str, found: &str) -> E {
    E::custom(format_args!(
        "{key:?} holds another kind of value earlier, but {found}"
    ))
}

impl<'de> DeserializeSeed<'de> for Member<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Member<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E: Error>(self, _: bool) -> Result<(), E> {
        self.scalar(Scalar::Boolean)
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.integer(value.unsigned_abs())
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        self.integer(value)
    }

    fn visit_f64<E: Error>(self, _: f64) -> Result<(), E> {
        self.scalar(Scalar::Float)
    }

    fn visit_str<E: Error>(self, _: &str) -> Result<(), E> {
        self.scalar(Scalar::Text)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if let Shape::Null = self.shape {
            *self.shape = Shape::List(Box::default());
        }
        let key = self.key;
        let Shape::List(shape) = self.shape else {
            return Err(clash(key, "an array"));
        };
        while items.next_element_seed(Member { key, shape })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        if let Shape::Null = self.shape {
            *self.shape = Shape::Object(Vec::new());
        }
        let Shape::Object(members) = self.shape else {
            return Err(clash(self.key, "an object"));
        };
        let mut seen = Vec::new();
        while let Some(key) = map.next_key::<String>()? {
            let known = members.iter().position(|(name, _)| *name == key);
            let index = known.unwrap_or(members.len());
            if seen.contains(&index) {
                return Err(Error::custom(format_args!("the key {key:?} is repeated")));
            }
            seen.push(index);
            if known.is_none() {
                members.push((key, Shape::Null));
            }
            let (key, shape) = &mut members[index];
            map.next_value_seed(Member { key, shape })?;
        }
        Ok(())
    }
}
