/// What hosted and compatible servers do differently.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Quirks {
    /// It takes the line `#!lua` for Lua.
    pub(crate) rejects_script_flags: bool,
    /// It is no Cluster, but spreads keys over servers behind its address.
    pub(crate) hides_shards: bool,
}
