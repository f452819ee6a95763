//! What one trigger does, and how that is told to the database.

mod table_name;

use std::collections::BTreeSet;
use std::fmt::Write;

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

pub(crate) use self::table_name::TableName;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Spec {
    pub(crate) table: TableName,
    pub(crate) namespace: String,
    pub(crate) key: KeySource,
    pub(crate) ignored: BTreeSet<String>,
}

/// Where the key of a row comes from.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum KeySource {
    Columns(Vec<String>),
    Constant(String),
}

impl Spec {
    /// What the trigger and its function are named by. It is a stored format.
    ///
    /// It leaves the schema out, so that `users` and `public.users` get one trigger.
    pub(crate) fn id(&self) -> String {
        let (columns, constant) = self.key.parts();
        let identity = json!([self.namespace, self.table.name, columns, constant, self.ignored]);
        format!(
            "{}_{:016x}",
            namespace_id(&self.namespace),
            xxh3_64(identity.to_string().as_bytes())
        )
    }

    fn to_json(&self) -> Value {
        let (columns, constant) = self.key.parts();
        json!({
            "constant": constant,
            "id": self.id(),
            "ignored": self.ignored,
            "key": columns,
            "namespace": self.namespace,
            "table": self.table.to_string(),
        })
    }
}

impl KeySource {
    fn parts(&self) -> (&[String], Option<&str>) {
        match self {
            Self::Columns(columns) => (columns, None),
            Self::Constant(key) => (&[], Some(key)),
        }
    }
}

/// Stands for a namespace in names, which are too short for it.
pub(crate) fn namespace_id(namespace: &str) -> String {
    format!("{:016x}", xxh3_64(namespace.as_bytes()))
}

/// The arguments `roots` and `specs` of the functions in the database. The tables are looked up here,
/// since those functions have a `search_path` of their own.
pub(crate) fn arguments(specs: &[Spec]) -> String {
    let root = |spec: &Spec| format!("to_regclass({})", literal(&spec.table.to_string()));
    let roots: Vec<_> = specs.iter().map(root).collect();
    let specs: Value = specs.iter().map(Spec::to_json).collect();
    format!("ARRAY[{}]::oid[], {}", roots.join(", "), literal(&specs.to_string()))
}

/// `text` as an SQL literal, whatever `standard_conforming_strings` is. It has no `$`, so it cannot
/// end a dollar-quoted body either.
pub(crate) fn literal(text: &str) -> String {
    let mut literal = String::from("E'");
    for character in text.chars() {
        match character {
            '\'' | '\\' => literal.extend([character, character]),
            '$' | '\0'..' ' => {
                let _ = write!(literal, "\\x{:02x}", u32::from(character));
            }
            _ => literal.push(character),
        }
    }
    literal + "'"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_id() {
        let spec = |table| Spec {
            table: TableName::parse(table).unwrap(),
            namespace: "user".into(),
            key: KeySource::Columns(vec!["id".into()]),
            ignored: ["last_seen".into()].into(),
        };
        assert_eq!(
            [spec("users").id(), spec("public.USERS").id()],
            ["99e389d25c10af32_5ca6a3370b5ba014"; 2]
        );
    }

    #[test]
    fn a_literal_has_nothing_that_could_end_it() {
        assert_eq!(literal("a'\\$$\né"), r"E'a''\\\x24\x24\x0aé'");
    }
}
