//! Packages the crates, then runs the tool and a user's program on them outside the checkout.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::server;
use crate::shell::{Run, cargo, published_crates, root, text};

const PROGRAM: &str = r#"
use cascache::{Cache, Error, MemoryStore, Postgres, Redis};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let database = cascache_testkit::servers::Postgres::start();
    database.run("CREATE TABLE prices AS SELECT 'tea' AS item, 3 AS cents");
    let postgres = Postgres::connect(&database.url()).await?;
    let cache = Cache::builder("price")
        .follows(postgres.table("prices").key(["item"]))
        .build(MemoryStore::new(10))?;
    postgres.install().await?;
    postgres.sync().await?;

    let load = async || Ok::<_, Error>(database.run("SELECT cents FROM prices"));
    cache.get_or_load("tea", load).await?;
    let before = cache.get("tea").await?;
    database.run("UPDATE prices SET cents = 4");
    postgres.sync().await?;
    let after = cache.get_or_load("tea", load).await?;
    let bad_url = Redis::connect("nonsense").await.unwrap_err().kind();
    print!("{before:?} {after} {bad_url:?}");
    Ok(())
}
"#;

pub(crate) fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let mut package = cargo("package --no-verify");
    let mut patches = String::new();
    let mut archives = Vec::new();
    let mut tool = PathBuf::new();
    for metadata in published_crates()? {
        let field = |name| text(&metadata, name);
        for required in ["description", "license", "readme", "rust_version"] {
            field(required)?;
        }
        let name = field("name")?;
        let stem = format!("{name}-{}", field("version")?);
        package.args(["--package", name]);
        match name {
            "cascache-cli" => tool = scratch.path().join(&stem),
            _ => patches += &format!("{name} = {{ path = {:?} }}\n", scratch.path().join(&stem)),
        }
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

    install_tool(&tool, &patches)?;
    use_from(&scratch.path().join("from-packages"), r#"version = "*""#, &patches)?;
    use_from(
        &scratch.path().join("from-git"),
        &format!(r#"git = "file://{}""#, root().display()),
        "",
    )
}

/// Installs the tool from its package in `folder`, and has it examine a server.
fn install_tool(folder: &Path, patches: &str) -> Result<()> {
    fs::write(folder.join("patches.toml"), format!("[patch.crates-io]\n{patches}"))?;
    let install = "install --quiet --debug --path . --root ../installed --target-dir ../target --config patches.toml";
    cargo(install).current_dir(folder).run()?;

    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port().to_string();
    let mut server = Command::new(server::any()?);
    let mut server = server
        .args(["--bind", "127.0.0.1", "--port", &port, "--save", ""])
        .current_dir(folder)
        .stdout(Stdio::piped())
        .spawn()?;
    let mut log = BufReader::new(server.stdout.take().context("the server has no output")?).lines();
    log.by_ref().map_while(Result::ok).find(|line| line.contains("eady to accept"));
    let mut doctor = Command::new(folder.join("../installed/bin/cascache"));
    let examined = doctor.arg("doctor").env("REDIS_URL", format!("redis://127.0.0.1:{port}")).run();
    server.kill().and(server.wait())?;
    examined
}

fn use_from(project: &Path, source: &str, patches: &str) -> Result<()> {
    let manifest = format!(
        "[package]\nname = \"user\"\nedition = \"2024\"\n\n[dependencies]\n\
         cascache = {{ {source}, features = [\"postgres\", \"redis\", \"state\", \"tracing\"] }}\n\
         cascache-testkit = {{ {source}, features = [\"servers\"] }}\n\
         tokio = {{ version = \"1\", features = [\"macros\", \"rt\"] }}\n\n[patch.crates-io]\n{patches}"
    );
    fs::create_dir_all(project.join("src"))?;
    fs::write(project.join("Cargo.toml"), manifest)?;
    fs::write(project.join("src/main.rs"), PROGRAM)?;
    let printed = cargo("run --quiet --target-dir ../target")
        .current_dir(project)
        .env(server::POSTGRES_VARIABLE, server::any_postgres()?)
        .read()?;
    ensure!(printed == r#"Some("3") 4 Config"#, "the program printed `{printed}`");
    println!("A program follows PostgreSQL on cascache with {source}.");
    Ok(())
}
