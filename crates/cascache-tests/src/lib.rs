//! Has the Rust in the README and the manual compiled, and run, as doctests.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {
        $(#[cfg(doctest)]
        #[doc = include_str!(concat!("../../../", $path))]
        mod $name {})*
    };
}

pages! {
    readme: "README.md",
    architecture: "docs/architecture.md",
    batches_guards_events: "docs/batches-guards-events.md",
    derived: "docs/derived.md",
    extending: "docs/extending.md",
    formats: "docs/formats.md",
    guarantees: "docs/guarantees.md",
    performance: "docs/performance.md",
    production: "docs/production.md",
    state: "docs/state.md",
    topologies: "docs/topologies.md",
}
