//! Packages the crates, then builds and runs a user's program on them outside the checkout.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{Run, cargo, published_crates, root, text};

const PROGRAM: &str = r#"
use cascache::{Cache, Error, MemoryStore, Redis};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let cache = Cache::builder("price").build(MemoryStore::new(10))?;
    cache.get_or_load("tea", || async { Ok::<_, Error>(3) }).await?;
    let before = cache.get("tea").await?;
    cache.invalidate("tea").await?;
    let bad_url = Redis::connect("nonsense").await.unwrap_err().kind();
    print!("{before:?} {:?} {bad_url:?}", cache.get("tea").await?);
    Ok(())
}
"#;

pub(crate) fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let (mut package, mut patches, mut archives) =
        (cargo("package --no-verify"), String::new(), Vec::new());
    for metadata in published_crates()? {
        let field = |name| text(&metadata, name);
        for required in ["description", "license", "readme", "rust_version"] {
            field(required)?;
        }
        let (name, stem) = (field("name")?, format!("{}-{}", field("name")?, field("version")?));
        package.args(["--package", name]);
        patches += &format!("{name} = {{ path = {:?} }}\n", scratch.path().join(&stem));
        archives.push(stem);
    }
    package.arg("--target-dir").arg(root().join("target")).run()?;
    for stem in archives {
        let archive = root().join(format!("target/package/{stem}.crate"));
        Command::new("tar").arg("-xzf").arg(archive).current_dir(&scratch).read()?;
        for licence in ["LICENSE-MIT", "LICENSE-APACHE"] {
            ensure!(scratch.path().join(&stem).join(licence).is_file(), "{stem} lacks {licence}");
        }
    }

    use_from(&scratch.path().join("from-packages"), r#"version = "*""#, &patches)?;
    use_from(
        &scratch.path().join("from-git"),
        &format!(r#"git = "file://{}""#, root().display()),
        "",
    )
}

fn use_from(project: &Path, source: &str, patches: &str) -> Result<()> {
    let manifest = format!(
        "[package]\nname = \"user\"\nedition = \"2024\"\n\n[dependencies]\n\
         cascache = {{ {source}, features = [\"redis\", \"state\", \"tracing\"] }}\n\
         tokio = {{ version = \"1\", features = [\"macros\", \"rt\"] }}\n\n[patch.crates-io]\n{patches}"
    );
    fs::create_dir_all(project.join("src"))?;
    fs::write(project.join("Cargo.toml"), manifest)?;
    fs::write(project.join("src/main.rs"), PROGRAM)?;
    let printed = cargo("run --quiet --target-dir ../target").current_dir(project).read()?;
    ensure!(printed == "Some(3) None Config", "the program printed `{printed}`");
    println!("A program runs on cascache with {source}.");
    Ok(())
}
