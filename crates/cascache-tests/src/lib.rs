//! Has the Rust in the manual compiled, and run, as doctests. The pages that use sqlx
//! are tested in `xtask/manual`.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {
        $(#[cfg(doctest)]
        #[doc = include_str!(concat!("../../../", $path))]
        mod $name {})*
    };
}

pages! {
    architecture: "docs/architecture.md",
    batches_and_guards: "docs/batches-and-guards.md",
    derived: "docs/derived.md",
    extending: "docs/extending.md",
    formats: "docs/formats.md",
    guarantees: "docs/guarantees.md",
    mistakes: "docs/mistakes.md",
    monitoring: "docs/monitoring.md",
    performance: "docs/performance.md",
    postgres: "docs/postgres.md",
    production: "docs/production.md",
    state: "docs/state.md",
    topologies: "docs/topologies.md",
}
