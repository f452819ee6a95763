//! The limits on keys, and their names in a backend.

mod list;
mod text;
mod typed;

use xxhash_rust::xxh3::Xxh3Default;

pub(crate) use self::list::KeyList;
pub use self::text::KeyText;
pub use self::typed::{AsKey, Key, TakesLoader};
use crate::{Error, ErrorKind};

const MAX_KEY_LEN: usize = u16::MAX as usize;

/// Fails unless `key` is within the limits.
pub fn check_key(key: &str) -> Result<(), Error> {
    match key.len() {
        1..=MAX_KEY_LEN => Ok(()),
        len => Err(Error::new(
            ErrorKind::InvalidKey,
            format!("a key must have 1 to 65,535 bytes, and this one has {len}"),
        )),
    }
}

/// Fails unless `namespace` is within the limits, which are those of a key.
pub fn check_namespace(namespace: &str) -> Result<(), Error> {
    check_key(namespace).map_err(|_| Error::bad_option("namespace", "must have 1 to 65,535 bytes"))
}

/// The names of one namespace under one root: `<root>:<len>:<namespace>:<key>`.
///
/// The length keeps namespace `a:b` with key `c` apart from namespace `a` with key `b:c`.
#[derive(Debug, Clone)]
pub struct KeySpace(Box<str>);

impl KeySpace {
    /// The names of `namespace` under `root`.
    pub fn new(root: &str, namespace: &str) -> Self {
        Self(format!("{root}:{}:{namespace}:", namespace.len()).into())
    }

    /// What all these names, and no others, begin with.
    pub fn prefix(&self) -> &str {
        &self.0
    }

    /// The name of `key`.
    pub fn name(&self, key: &str) -> String {
        [&self.0, key].concat()
    }

    /// The name of a set of distinct `keys`, whatever their order.
    pub(crate) fn name_of_set(&self, mut keys: Vec<&str>) -> String {
        keys.sort_unstable();
        let mut digest = Xxh3Default::new();
        for key in keys {
            digest.update(&(key.len() as u16).to_be_bytes());
            digest.update(key.as_bytes());
        }
        format!("{}{:032x}", self.0, digest.digest128())
    }
}
