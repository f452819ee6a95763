//! A serializer that writes nothing, and counts what a format may turn into null.

use std::fmt::Error;

use serde::ser::{self, Serialize, Serializer};

/// What a value holds.
pub(crate) struct Probe {
    /// Whether the format is one that people read, since types may serialize otherwise for those.
    is_human_readable: bool,
    /// NaN and the infinities.
    pub(crate) non_finite_floats: usize,
    /// `Some(None)`, `Some(())` and their like.
    pub(crate) somes_of_nothing: usize,
}

impl Probe {
    pub(crate) fn of_text(value: &impl Serialize) -> Self {
        Self::of(value, true)
    }

    pub(crate) fn of_binary(value: &impl Serialize) -> Self {
        Self::of(value, false)
    }

    fn of(value: &impl Serialize, is_human_readable: bool) -> Self {
        let mut probe = Self { is_human_readable, non_finite_floats: 0, somes_of_nothing: 0 };
        // A `Serialize` that fails has failed for the codec already.
        let _ = value.serialize(&mut probe);
        probe
    }
}

/// What one part of a value is written as.
#[derive(PartialEq, Eq)]
pub(crate) enum Written {
    Nothing,
    Something,
}

/// Serializer methods that ignore their arguments and answer `$answer`.
macro_rules! accept {
    ($answer:ident; $($method:ident($($argument:ty),*))*) => {
        $(fn $method(self, $(_: $argument),*) -> Result<Written, Error> { Ok(Written::$answer) })*
    };
}

/// Serializer methods that begin a compound.
macro_rules! open {
    ($($method:ident($($argument:ty),*))*) => {
        $(fn $method(self, $(_: $argument),*) -> Result<Self, Error> { Ok(self) })*
    };
}

/// Compounds, whose methods look into the value that follows their other arguments.
macro_rules! compounds {
    ($($compound:ident { $($method:ident($($argument:ty),*))* })*) => {
        $(impl ser::$compound for &mut Probe {
            type Ok = Written;
            type Error = Error;
            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $argument,)* value: &T) -> Result<(), Error> {
                value.serialize(&mut **self).map(drop)
            })*
            accept! { Something; end() }
        })*
    };
}

impl Serializer for &mut Probe {
    type Ok = Written;
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    fn is_human_readable(&self) -> bool {
        self.is_human_readable
    }

    fn serialize_f32(self, float: f32) -> Result<Written, Error> {
        self.serialize_f64(float.into())
    }

    fn serialize_f64(self, float: f64) -> Result<Written, Error> {
        self.non_finite_floats += usize::from(!float.is_finite());
        Ok(Written::Something)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Written, Error> {
        let written = value.serialize(&mut *self)?;
        self.somes_of_nothing += usize::from(written == Written::Nothing);
        Ok(written)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &str,
        value: &T,
    ) -> Result<Written, Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        _: &str,
        value: &T,
    ) -> Result<Written, Error> {
        value.serialize(self).map(|_| Written::Something)
    }

    accept! { Nothing; serialize_none() serialize_unit() serialize_unit_struct(&str) }

    accept! { Something;
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_unit_variant(&str, u32, &str)
    }

    open! {
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_tuple_struct(&str, usize) serialize_tuple_variant(&str, u32, &str, usize)
        serialize_struct(&str, usize) serialize_struct_variant(&str, u32, &str, usize)
    }
}

compounds! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(&str) }
    SerializeStructVariant { serialize_field(&str) }
}
