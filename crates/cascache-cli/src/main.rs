//! `cascache`: checks servers, inspects keys and invalidates them. See `docs/cli.md`.

mod args;
mod doctor;
mod inspect;
mod invalidate;
mod key_list;
mod nodes;
mod report;
mod spelling;
mod uninstall;

use std::process::ExitCode;

use cascache_core::Error;
use cascache_core::internal::{check_key, check_namespace};

use crate::args::{Args, Command, usage};
use crate::report::Report;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args = match Args::read() {
        Ok(args) => args,
        Err(code) => return code,
    };
    let format = args.format();
    run(args).await.unwrap_or_else(Report::of_error).print(format)
}

async fn run(Args { command, connection, .. }: Args) -> Result<Report, Error> {
    check_namespace(command.namespace())?;
    if let Some((scheme, _)) = command.namespace().split_once("://")
        && ["redis", "valkey", "unix"].iter().any(|known| scheme.starts_with(known))
    {
        return Err(usage("a URL stands where the namespace should; put `--url` before it"));
    }
    let connect = async || connection.builder()?.connect().await;
    match command {
        Command::Doctor { namespace } => doctor::run(&connection, &namespace).await,
        Command::Inspect { namespace, key, value } => {
            check_key(&key)?;
            let shown = if value { inspect::Shown::Value } else { inspect::Shown::NoValue };
            inspect::run(&connect().await?, &namespace, &key, shown).await
        }
        Command::Invalidate { namespace, keys } => {
            invalidate::keys(connection.builder()?, &namespace, keys).await
        }
        Command::Clear { namespace } => invalidate::namespace(&connect().await?, &namespace).await,
        Command::Nodes { namespace } => nodes::run(&connect().await?, &namespace).await,
        Command::Uninstall { namespace } => uninstall::run(&connection, &namespace).await,
    }
}
