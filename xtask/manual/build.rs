//! Writes the code of the pages into files, as their reader would.

use std::path::Path;
use std::{env, fs, io};

/// The programs of the getting-started page: its Rust, and then the same after each diff.
const STEPS: [&str; 3] = ["in_memory", "on_redis", "invalidating"];

fn main() -> io::Result<()> {
    let folder = env::var("OUT_DIR").map_err(io::Error::other)?;
    let write = |name: &str, code: &str| fs::write(Path::new(&folder).join(name), code);

    write("readme.rs", blocks(&read("README.md")?, "rust,no_run")[0])?;

    let page = read("docs/getting-started.md")?;
    write("getting_started.sql", blocks(&page, "sql")[0])?;
    let mut programs = vec![blocks(&page, "rust").join("\n")];
    for diff in blocks(&page, "diff") {
        programs.push(patched(&programs[programs.len() - 1], diff));
    }
    assert_eq!(programs.len(), STEPS.len(), "each program of the page needs a name");
    for (name, program) in STEPS.iter().zip(programs) {
        write(&format!("{name}.rs"), &program)?;
    }

    let page = read("docs/recipes.md")?;
    write("recipes.sql", blocks(&page, "sql")[0])?;
    for recipe in page.split("\n## ").skip(1) {
        let title = recipe.lines().next().unwrap_or_default();
        write(&format!("{title}.rs"), &blocks(recipe, "rust").join("\n"))?;
    }
    Ok(())
}

fn read(page: &str) -> io::Result<String> {
    println!("cargo::rerun-if-changed=../../{page}");
    fs::read_to_string(Path::new("../..").join(page))
}

fn blocks<'a>(markdown: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = markdown.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

/// Empty lines part the hunks of `diff`.
fn patched(program: &str, diff: &str) -> String {
    diff.split("\n\n").fold(program.to_owned(), |program, hunk| {
        let side = |sign| -> String {
            let lines = hunk.lines().filter_map(|line| line.strip_prefix([' ', sign]));
            lines.flat_map(|line| [line, "\n"]).collect()
        };
        assert_eq!(program.matches(&side('-')).count(), 1, "this must fit in one place:\n{hunk}");
        program.replace(&side('-'), &side('+'))
    })
}
