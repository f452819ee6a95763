//! Checks that imports run one way, and as the manual says.

mod modules;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use self::modules::Modules;
use crate::shell::{list, packages, published_crates, root, text};

/// Modules of `cascache-redis`, each of which may import only those before it in its row.
const REDIS_LAYERS: [&str; 2] = [
    "config client transport board records near provider handle builder operator",
    "transport::request transport::link transport::primary transport::routing",
];

/// For each module, the siblings that it or a module within it refers to.
type Graph = BTreeMap<String, BTreeSet<String>>;

pub(crate) fn check() -> Result<()> {
    check_diagram()?;
    let mut faults = Vec::new();
    for package in packages(root())? {
        let name = text(&package, "name")?;
        for target in list(&package, "targets")? {
            if target["kind"][0] != "lib" && target["kind"][0] != "bin" {
                continue;
            }
            let graph = graph_of(&Modules::read(Path::new(text(target, "src_path")?))?);
            faults.extend(circles(&graph).iter().map(|it| format!("{name} has the circle {it}")));
            if name == "cascache-redis" {
                faults.extend(against_layers(&graph));
            }
        }
    }
    ensure!(faults.is_empty(), "imports must run one way, but:\n{}", faults.join("\n"));
    eprintln!("Imports run one way.");
    Ok(())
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

fn graph_of(modules: &Modules) -> Graph {
    let mut graph = Graph::new();
    for (from, to) in modules.references() {
        // Where neither is within the other, they part at two siblings.
        if let Some(depth) = from.iter().zip(&to).position(|(from, to)| from != to) {
            graph.entry(from[..=depth].join("::")).or_default().insert(to[..=depth].join("::"));
        }
    }
    graph
}

/// A shortest circle through each module that is on one, and each circle once.
fn circles(graph: &Graph) -> BTreeSet<String> {
    let circle_through = |start: &String| {
        let mut ways = vec![vec![start.as_str()]];
        let mut seen = BTreeSet::new();
        for index in 0.. {
            let way = ways.get(index)?.clone();
            for next in graph.get(*way.last()?).into_iter().flatten() {
                if next == start {
                    return Some(way.into_iter().map(str::to_owned).collect::<Vec<_>>());
                }
                if seen.insert(next) {
                    ways.push([&way[..], &[next.as_str()]].concat());
                }
            }
        }
        None
    };
    let from_its_first = |mut circle: Vec<String>| {
        let first = (0..circle.len()).min_by_key(|at| &circle[*at]).unwrap_or(0);
        circle.rotate_left(first);
        format!("{} -> {}", circle.join(" -> "), circle[0])
    };
    graph.keys().filter_map(circle_through).map(from_its_first).collect()
}

fn against_layers(graph: &Graph) -> Vec<String> {
    let mut faults = Vec::new();
    for row in REDIS_LAYERS {
        let layers: Vec<_> = row.split(' ').collect();
        for (place, layer) in layers.iter().enumerate() {
            let imports = |later: &&&str| graph.get(*layer).is_some_and(|it| it.contains(**later));
            let later = layers[place..].iter().filter(imports);
            faults.extend(later.map(|later| format!("`{layer}` imports the later `{later}`")));
        }
    }
    faults
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_circle_is_found_through_re_exports_and_inner_modules() -> Result<()> {
        let folder = tempfile::tempdir()?;
        fs::create_dir(folder.path().join("b"))?;
        let circles_with = |inner| {
            for (file, source) in [
                ("lib.rs", "mod a; mod b; mod c; pub use a::A;"),
                ("a.rs", "use crate::c::{self, C};"),
                ("b/mod.rs", "mod inner;"),
                ("b/inner.rs", inner),
                ("c.rs", "fn c() { super::b::b() }"),
            ] {
                fs::write(folder.path().join(file), source)?;
            }
            anyhow::Ok(circles(&graph_of(&Modules::read(&folder.path().join("lib.rs"))?)))
        };
        assert!(circles_with("use super::B;")?.is_empty());
        assert!(circles_with("use crate::A;")?.iter().eq(["a -> c -> b -> a"]));
        Ok(())
    }
}
