//! Checks that imports run one way, and as the manual says.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::shell::{list, published_crates, root, text};

/// Each module may import only those before it.
const LAYERS: [&str; 10] = [
    "config",
    "client",
    "transport",
    "board",
    "records",
    "near",
    "provider",
    "handle",
    "builder",
    "operator",
];

pub(crate) fn check() -> Result<()> {
    check_diagram().and_then(|()| check_redis_modules())
}

fn check_diagram() -> Result<()> {
    let page = fs::read_to_string(root().join("docs/architecture.md"))?;
    for package in published_crates()? {
        let dependencies = list(&package, "dependencies")?.iter().filter(|it| it["kind"].is_null());
        let own = dependencies.filter_map(|it| it["name"].as_str()?.strip_prefix("cascache-"));
        let words: Vec<_> = [text(&package, "name")?, "->"].into_iter().chain(own).collect();
        let is_drawn = page.lines().any(|line| line.split_whitespace().eq(words.iter().copied()));
        ensure!(is_drawn, "docs/architecture.md lacks the line `{}`", words.join(" "));
    }
    Ok(())
}

fn check_redis_modules() -> Result<()> {
    let source = root().join("crates/cascache-redis/src");
    for file in rust_files(&source)? {
        let name = file.strip_prefix(&source)?.with_extension("");
        let module = name.iter().next().and_then(|module| module.to_str()).unwrap_or_default();
        if module == "lib" {
            continue;
        }
        let place = LAYERS.iter().position(|layer| *layer == module);
        let allowed = &LAYERS[..=place.with_context(|| format!("`{module}` is in no layer"))?];
        let source = fs::read_to_string(&file)?;
        let against = imports(&source).find(|import| !allowed.contains(import));
        ensure!(
            against.is_none(),
            "{} may import only from {allowed:?}, not {against:?}",
            file.display()
        );
    }
    eprintln!("The imports of cascache-redis run one way.");
    Ok(())
}

/// What follows each `crate::` outside comments. A group in braces gives an empty name.
fn imports(source: &str) -> impl Iterator<Item = &str> {
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let paths = code.flat_map(|line| line.split("crate::").skip(1));
    paths.filter_map(|path| path.split(|c: char| !c.is_alphanumeric() && c != '_').next())
}

fn rust_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        match entry?.path() {
            path if path.is_dir() => files.extend(rust_files(&path)?),
            path if path.extension().is_some_and(|it| it == "rs") => files.push(path),
            _ => {}
        }
    }
    Ok(files)
}
