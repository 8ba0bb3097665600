//! `reelfs`: mounts a volume, looks at it and looks after it.
//!
//! Imports run one way: this file and `args`, then `commands`, then the helpers that commands share.

mod args;
mod commands;
mod draw;
mod format;
mod helper;
#[path = "../manual.rs"]
mod manual;
#[path = "../output.rs"]
mod output;
mod progress;
mod show;
mod text;

use anyhow::Result;
use args::Command;
use clap::{CommandFactory, Parser};
use commands::{check, cold, extract, import, mount, plan, reserve, simulate, sites, top, upkeep};
use format::report;
use output::print;
use reelfs::Admin;
use std::process::ExitCode;
use text::PROGRAM;

fn main() -> ExitCode {
    let arguments = match helper::translate(std::env::args_os().collect()) {
        Ok(arguments) => arguments,
        Err(code) => return code,
    };
    let is_check = arguments.get(1).is_some_and(|command| command == "check");
    match Command::try_parse_from(arguments) {
        Ok(command) => output::exit(
            PROGRAM,
            run(command),
            if is_check { check::FAILED.into() } else { ExitCode::FAILURE },
        ),
        Err(error) if is_check && error.use_stderr() => {
            let _ = error.print();
            check::USAGE.into()
        }
        Err(error) => error.exit(),
    }
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Mount(args) => return mount::run(args),
        Command::Unmount { mount } => Admin::unmount(&mount)?,
        Command::Status { mount, format } => report(&format, &Admin::find(&mount)?.status()?, show::status)?,
        Command::Info { path, format } => report(&format, &Admin::find(&path)?.info(&path)?, show::info)?,
        Command::Top { mount, every } => top::run(&Admin::find(&mount)?, every)?,
        Command::Import { paths, format } => return import::run(&paths, &format),
        Command::Identify { disk } => print(helper::for_udev(&reelfs::identify(&disk)?))?,
        Command::Manual { folder } => manual::write(Command::command(), &folder)?,
        Command::Settle { mount } => progress::settle(&Admin::find(&mount)?)?,
        Command::Scrub { mount, cancel, wait } => return upkeep::scrub(&Admin::find(&mount)?, cancel, &wait),
        Command::Disk(order) => return upkeep::disk(order),
        Command::Check { repair, force, disks, format } => return check::run(&disks, repair, force, &format),
        Command::Backup { mount, file, format } => {
            report(&format, &Admin::find(&mount)?.backup(&file)?, show::backed_up)?
        }
        Command::Extract { path, catalog, paths, format } => {
            return extract::run(&paths, &path, catalog.as_deref(), &format);
        }
        Command::Reserve(args) => reserve::run(args)?,
        Command::Cold(command) => return cold::run(command),
        Command::Sites(command) => return sites::run(command),
        Command::Plan(args) => plan::run(args)?,
        Command::Simulate(command) => return simulate::run(command),
    }
    Ok(ExitCode::SUCCESS)
}
