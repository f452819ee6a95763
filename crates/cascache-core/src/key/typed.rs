//! Keys of other types than `str`, and their text.

use std::hash::Hash;
use std::sync::Arc;

use super::text::KeyText;

/// A type that can be the key of a [typed handle](crate::Cache::keyed).
///
/// A key is stored as text, so handles of different key types share their entries.
///
/// | Type | Its text |
/// |---|---|
/// | integers | the decimal: `&1` and `"1"` are one key |
/// | `str`, `String` | itself |
/// | `Uuid`, with the feature `uuid` | lower case, with hyphens |
/// | tuples of 2 to 6 | the parts, joined by `:`, with a `\` before each `:` and `\` in a part |
///
/// # Contract
///
/// No two values share a text, and a value's text never changes: it is a stored format. A type of
/// your own gets that by handing its fields on.
///
/// ```
/// use cascache::{Key, KeyText};
///
/// #[derive(Clone, PartialEq, Eq, Hash)]
/// struct Seat { hall: String, number: u32 }
///
/// impl Key for Seat {
///     fn write_text(&self, text: &mut KeyText) {
///         (&self.hall, self.number).write_text(text);
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of a cache",
    note = "integers, strings, tuples of keys and, with the feature `uuid`, `Uuid` can",
    note = "for a type of your own, derive `Clone, PartialEq, Eq, Hash` and implement `Key`"
)]
pub trait Key: Eq + Hash + ToOwned<Owned: Eq + Hash> {
    /// Writes its text.
    fn write_text(&self, text: &mut KeyText);

    /// Its text, if it has that at hand.
    #[doc(hidden)]
    #[inline]
    fn as_text(&self) -> Option<&str> {
        None
    }
}

impl KeyText {
    /// The text of `key`, which is written here unless the key has it.
    #[inline]
    pub(crate) fn of<'a, K: Key + ?Sized>(&'a mut self, key: &'a K) -> &'a str {
        key.as_text().unwrap_or_else(|| self.rewrite(|text| key.write_text(text)))
    }
}

/// What a slice of keys may hold: for a cache of `str` anything that is `AsRef<str>`, and for a typed
/// handle its key or a reference to it.
#[diagnostic::on_unimplemented(
    message = "this cache's keys are `{K}`, not `{Self}`",
    label = "expected a slice of `{K}`",
    note = "`cache.keyed::<K>()` gives a handle for keys of another type"
)]
pub trait AsKey<K: ?Sized> {
    /// The key.
    fn as_key(&self) -> &K;
}

#[diagnostic::do_not_recommend]
impl<T: AsRef<str>> AsKey<str> for T {
    fn as_key(&self) -> &str {
        self.as_ref()
    }
}

#[diagnostic::do_not_recommend]
impl<K: Key> AsKey<K> for K {
    fn as_key(&self) -> &K {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<K: Key> AsKey<K> for &K {
    fn as_key(&self) -> &K {
        self
    }
}

/// The batch loaders that a type of key takes: for `str` an `FnMut`, and for any other an `FnOnce`,
/// which may keep a mutable borrow. There is nothing to implement.
pub trait TakesLoader<F, Fut>: Key {
    /// Whether the loader may be called again.
    #[doc(hidden)]
    const CALLS_AGAIN: bool;

    #[doc(hidden)]
    fn call(loader: &mut Option<F>, keys: Vec<Self::Owned>) -> Option<Fut>;
}

impl<F: FnMut(Vec<String>) -> Fut, Fut> TakesLoader<F, Fut> for str {
    const CALLS_AGAIN: bool = true;

    fn call(loader: &mut Option<F>, keys: Vec<String>) -> Option<Fut> {
        loader.as_mut().map(|loader| loader(keys))
    }
}

impl<K: Key, F: FnOnce(Vec<K::Owned>) -> Fut, Fut> TakesLoader<F, Fut> for K {
    const CALLS_AGAIN: bool = false;

    fn call(loader: &mut Option<F>, keys: Vec<K::Owned>) -> Option<Fut> {
        loader.take().map(|loader| loader(keys))
    }
}

macro_rules! strings {
    ($($string:ty),*) => {
        $(impl Key for $string {
            fn write_text(&self, text: &mut KeyText) {
                text.push(self);
            }

            #[inline]
            fn as_text(&self) -> Option<&str> {
                Some(self)
            }
        })*
    };
}

strings!(str, String, Box<str>, Arc<str>);

macro_rules! integers {
    ($($integer:ty),*) => {
        $(impl Key for $integer {
            #[inline]
            fn write_text(&self, text: &mut KeyText) {
                text.push(itoa::Buffer::new().format(*self));
            }
        })*
    };
}

integers!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);

macro_rules! tuples {
    ($(($First:ident $(, $Part:ident $place:tt)*))*) => {
        $(impl<$First: Key + Clone $(, $Part: Key + Clone)*> Key for ($First, $($Part),*) {
            fn write_text(&self, text: &mut KeyText) {
                text.push_part(|text| self.0.write_text(text));
                $(text.push(":");
                text.push_part(|text| self.$place.write_text(text));)*
            }
        })*
    };
}

tuples! {
    (A, B 1)
    (A, B 1, C 2)
    (A, B 1, C 2, D 3)
    (A, B 1, C 2, D 3, E 4)
    (A, B 1, C 2, D 3, E 4, F 5)
}

impl<K: Key + ?Sized> Key for &K {
    fn write_text(&self, text: &mut KeyText) {
        K::write_text(self, text);
    }
}

#[cfg(feature = "uuid")]
impl Key for uuid::Uuid {
    fn write_text(&self, text: &mut KeyText) {
        text.push(self.hyphenated().encode_lower(&mut Self::encode_buffer()));
    }
}
