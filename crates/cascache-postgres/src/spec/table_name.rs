use std::fmt;

/// The name of a table, as the catalog has it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TableName {
    schema: Option<String>,
    pub(super) name: String,
}

impl TableName {
    /// Reads `table` or `schema.table`, as SQL does.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (first, rest) = identifier(text)?;
        let Some(rest) = rest.strip_prefix('.') else {
            return rest.is_empty().then_some(Self { schema: None, name: first });
        };
        let (name, rest) = identifier(rest)?;
        rest.is_empty().then_some(Self { schema: Some(first), name })
    }
}

/// The identifier at the start of `text`, and what follows it.
fn identifier(text: &str) -> Option<(String, &str)> {
    let text = text.trim_start();
    let (name, rest) = if text.starts_with('"') {
        quoted(text)?
    } else {
        let is_bare = |c: char| c.is_ascii_alphanumeric() || "_$".contains(c) || !c.is_ascii();
        let (name, rest) = text.split_at(text.find(|c| !is_bare(c)).unwrap_or(text.len()));
        (name.to_ascii_lowercase(), rest)
    };
    (!name.is_empty()).then_some((name, rest.trim_start()))
}

/// A doubled quote stands for one, and so reads as the end of one part and the start of the next.
fn quoted(mut text: &str) -> Option<(String, &str)> {
    let mut parts = Vec::new();
    while let Some(inside) = text.strip_prefix('"') {
        let (part, rest) = inside.split_once('"')?;
        parts.push(part);
        text = rest;
    }
    Some((parts.join("\""), text))
}

/// With every part in quotes.
impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(schema) = &self.schema {
            write!(f, "\"{}\".", schema.replace('"', "\"\""))?;
        }
        write!(f, "\"{}\"", self.name.replace('"', "\"\""))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_as_in_sql() {
        for (text, quoted) in [
            ("Users", r#""users""#),
            (" App . Größe$1 ", r#""app"."größe$1""#),
            (r#""My ""App"".x"."Users""#, r#""My ""App"".x"."Users""#),
        ] {
            assert_eq!(TableName::parse(text).unwrap().to_string(), quoted);
        }
        for text in ["", "a b", "a.", ".a", "a.b.c", "\"a", "\"\"", "a;b", "my-table", "\"a\"b"] {
            assert_eq!(TableName::parse(text), None, "{text}");
        }
    }
}
