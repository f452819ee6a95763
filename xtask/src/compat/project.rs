//! A generated package that builds the sources of one commit on the crates of another.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::shell::{cargo, list, root, text};

pub(super) struct Project {
    name: &'static str,
    /// Where the cascache crates are taken from.
    crates: PathBuf,
    dependencies: BTreeMap<String, Dependency>,
    /// The features that the sources may test for. All are on.
    features: BTreeSet<String>,
    targets: String,
}

#[derive(Default)]
struct Dependency {
    origin: String,
    uses_default_features: bool,
    features: BTreeSet<String>,
}

impl Project {
    pub(super) fn new(name: &'static str, crates: &Path) -> Self {
        let (dependencies, features, targets) = Default::default();
        Self { name, crates: crates.to_owned(), dependencies, features, targets }
    }

    pub(super) fn folder(&self) -> PathBuf {
        root().join("target/compat").join(self.name)
    }

    /// Adds a dependency, as `cargo metadata` describes it.
    pub(super) fn depend_on(&mut self, metadata: &Value) -> Result<()> {
        let dependency = self.dependency(text(metadata, "name")?, text(metadata, "req")?);
        dependency.uses_default_features |= metadata["uses_default_features"] == true;
        let features = list(metadata, "features")?.iter().filter_map(Value::as_str);
        dependency.features.extend(features.map(str::to_owned));
        Ok(())
    }

    pub(super) fn depend_on_all_features(&mut self, package: &Value) -> Result<()> {
        let features = package["features"].as_object().context("a package has no features")?;
        let dependency = self.dependency(text(package, "name")?, text(package, "version")?);
        dependency.features.extend(features.keys().cloned());
        self.features.extend(features.keys().filter(|name| *name != "default").cloned());
        Ok(())
    }

    fn dependency(&mut self, name: &str, version: &str) -> &mut Dependency {
        let origin = if name.starts_with("cascache") {
            format!("path = {:?}", self.crates.join(name))
        } else {
            format!("version = {version:?}")
        };
        let new = || Dependency { origin, ..Dependency::default() };
        self.dependencies.entry(name.to_owned()).or_insert_with(new)
    }

    pub(super) fn target(&mut self, heading: &str, name: &str, path: &Path) {
        self.targets += &format!("{heading}\nname = {name:?}\npath = {path:?}\n\n");
    }

    pub(super) fn write(&self) -> Result<()> {
        let Self { name, targets, features, .. } = self;
        let workspace = fs::read_to_string(root().join("Cargo.toml"))?;
        let profiles = workspace.find("[profile").map_or("", |start| &workspace[start..]);
        let mut manifest = format!(
            "[workspace]\n\n[package]\nname = {name:?}\nedition = \"2024\"\n\n{targets}{profiles}\n\
             [lints.rust]\nunexpected_cfgs = \"allow\"\ndead_code = \"allow\"\n\n[features]\ndefault = {:?}\n",
            Vec::from_iter(features)
        );
        manifest.extend(features.iter().map(|feature| format!("{feature} = []\n")));
        manifest += "\n[dependencies]\n";
        for (name, Dependency { origin, uses_default_features, features }) in &self.dependencies {
            manifest += &format!(
                "{name} = {{ {origin}, default-features = {uses_default_features}, features = {:?} }}\n",
                Vec::from_iter(features)
            );
        }
        fs::create_dir_all(self.folder())?;
        // With today's versions and profiles, most dependencies are built already.
        fs::copy(root().join("Cargo.lock"), self.folder().join("Cargo.lock"))?;
        Ok(fs::write(self.folder().join("Cargo.toml"), manifest)?)
    }

    pub(super) fn cargo(&self, args: &str) -> Command {
        let mut command = cargo(args);
        command.current_dir(self.folder()).env("CARGO_TARGET_DIR", root().join("target"));
        command
    }
}
