//! Lists what the published libraries offer that has auto traits.
//!
//! It reads rustdoc's JSON, which has macros expanded and private and hidden items left out.

use std::collections::BTreeMap;
use std::fs;

use anyhow::Result;
use serde_json::Value;

use crate::shell::{Run, cargo, libraries, root, text};

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Type,
    /// A function that is async or returns `impl Trait`, so that its body decides the auto traits.
    Function,
}

/// By the path under which its own crate offers it.
pub(super) type Items = BTreeMap<String, Kind>;

pub(super) fn list() -> Result<Items> {
    let libraries = libraries(root())?;
    let names = libraries.iter().map(|it| text(it, "name")).collect::<Result<Vec<_>>>()?;
    // A folder of its own, since build scripts run anew when RUSTC_BOOTSTRAP changes.
    let target = root().join("target/api");
    cargo("doc --quiet --no-deps --all-features --target-dir")
        .arg(&target)
        .args(names.iter().flat_map(|name| ["--package", name]))
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTDOCFLAGS", "-Z unstable-options --output-format json --cap-lints allow")
        .run()?;

    let mut items = Items::new();
    for name in names.iter().map(|name| name.replace('-', "_")) {
        let docs =
            Docs(serde_json::from_slice(&fs::read(target.join(format!("doc/{name}.json")))?)?);
        docs.collect(docs.item(&docs.0["root"]), &name, &mut items);
    }
    Ok(items)
}

/// Those of one crate.
struct Docs(Value);

impl Docs {
    /// Null for an item of another crate.
    fn item(&self, id: &Value) -> &Value {
        &self.0["index"][id.to_string()]
    }

    fn items<'a>(&'a self, ids: &'a Value) -> impl Iterator<Item = &'a Value> {
        ids.as_array().into_iter().flatten().map(|id| self.item(id))
    }

    /// Adds `item`, which is offered as `path`, and all that is in it.
    fn collect(&self, item: &Value, path: &str, found: &mut Items) {
        let Some((kind, details)) = item["inner"].as_object().and_then(|it| it.iter().next())
        else {
            return;
        };
        match kind.as_str() {
            "module" | "trait" | "impl" => {
                for member in self.items(&details["items"]) {
                    let name = member["name"].as_str();
                    let path = name.map_or(path.to_owned(), |name| format!("{path}::{name}"));
                    self.collect(member, &path, found);
                }
            }
            "use" => {
                let name = details["name"].as_str().filter(|_| details["is_glob"] == false);
                let path = name.map_or(path.to_owned(), |name| format!("{path}::{name}"));
                self.collect(self.item(&details["id"]), &path, found);
            }
            "struct" | "enum" | "union" => {
                found.insert(path.to_owned(), Kind::Type);
                let blocks = self.items(&details["impls"]);
                for inherent in blocks.filter(|block| block["inner"]["impl"]["trait"].is_null()) {
                    self.collect(inherent, path, found);
                }
            }
            "function" if is_opaque(details) => {
                found.insert(path.to_owned(), Kind::Function);
            }
            _ => {}
        }
    }
}

fn is_opaque(function: &Value) -> bool {
    function["header"]["is_async"] == true
        || function["sig"]["output"].to_string().contains(r#""impl_trait":"#)
}
