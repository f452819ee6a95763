//! The modules of one crate, and which of them each refers to.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, UseTree};

/// The names from the root of a crate down to a module or an item.
pub(super) type ModulePath = Vec<String>;

pub(super) struct Modules(BTreeMap<ModulePath, Module>);

#[derive(Default)]
struct Module {
    children: Vec<String>,
    /// Each name that it imports, and from where.
    imports: BTreeMap<String, Vec<String>>,
    /// Every path in it, as it is written.
    paths: Vec<Vec<String>>,
}

impl Modules {
    /// Reads the crate whose `lib.rs` or `main.rs` is `root`. Its unit tests are left out.
    pub(super) fn read(root: &Path) -> Result<Self> {
        let mut modules = Self(BTreeMap::new());
        modules.read_file(root, root.parent().context("a file has no folder")?, Vec::new())?;
        Ok(modules)
    }

    /// Each module, with each other one in which something that it names is defined.
    pub(super) fn references(&self) -> BTreeSet<(&ModulePath, ModulePath)> {
        let paths = self.0.iter().flat_map(|(from, it)| it.paths.iter().map(move |to| (from, to)));
        paths.filter_map(|(from, path)| Some((from, self.resolve(from, path)?))).collect()
    }

    fn read_file(&mut self, file: &Path, folder: &Path, path: ModulePath) -> Result<()> {
        let source = fs::read_to_string(file).with_context(|| file.display().to_string())?;
        let mut module = Module::default();
        module.visit_file(&syn::parse_file(&source)?);
        for child in &module.children {
            let folder = folder.join(child);
            let file =
                if folder.is_dir() { folder.join("mod.rs") } else { folder.with_extension("rs") };
            self.read_file(&file, &folder, [&path[..], std::slice::from_ref(child)].concat())?;
        }
        self.0.insert(path, module);
        Ok(())
    }

    /// The module that defines what `path` names, through any re-exports. `None` if it is in
    /// another crate.
    fn resolve(&self, from: &ModulePath, path: &[String]) -> Option<ModulePath> {
        let mut at = from.clone();
        for (index, name) in path.iter().enumerate() {
            let module = &self.0[&at];
            match name.as_str() {
                "crate" => at.clear(),
                "self" => {}
                "super" => at.truncate(at.len().checked_sub(1)?),
                _ if module.children.contains(name) => at.push(name.clone()),
                // What is imported here counts through its `use`.
                _ if index == 0 => return None,
                _ => match module.imports.get(name) {
                    Some(origin) => return self.resolve(&at, origin),
                    None => break,
                },
            }
        }
        Some(at)
    }
}

impl Module {
    fn add_imports(&mut self, tree: &UseTree, mut path: Vec<String>) {
        let (name, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_imports(&step.tree, path);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_imports(tree, path.clone()));
            }
            UseTree::Glob(_) => return self.paths.push(path),
            UseTree::Name(item) => (&item.ident, &item.ident),
            UseTree::Rename(item) => (&item.ident, &item.rename),
        };
        path.push(name.to_string());
        self.imports.insert(alias.to_string(), path.clone());
        self.paths.push(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_imports(&item.tree, Vec::new());
    }

    fn visit_item_mod(&mut self, item: &ItemMod) {
        let name = item.ident.to_string();
        if item.content.is_none() && !name.ends_with("tests") {
            self.children.push(name);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.push(path.segments.iter().map(|it| it.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}
