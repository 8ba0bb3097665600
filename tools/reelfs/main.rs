//! `reelfs`: mounts a volume, looks at it and looks after it.

mod apply;
mod args;
mod cold;
mod draw;
mod helper;
#[path = "../manual.rs"]
mod manual;
mod mount;
#[path = "../output.rs"]
mod output;
mod progress;
mod reserve;
mod show;
mod sites;
mod top;
mod upkeep;

use anyhow::Result;
use args::{Command, Figure, Format, Simulate};
use clap::{CommandFactory, Parser};
use output::{print, print_json};
use progress::Bar;
use reelfs::plan::{Catalogue, Disks};
use reelfs::report::Experiment;
use reelfs::{Admin, Repair, simulate};
use std::process::ExitCode;

const PROGRAM: &str = "reelfs";

/// The exit codes of fsck(8).
mod fsck {
    pub const REPAIRED: u8 = 1;
    pub const FAULTS_LEFT: u8 = 4;
    pub const FAILED: u8 = 8;
    pub const USAGE: u8 = 16;
}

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
            if is_check { fsck::FAILED.into() } else { ExitCode::FAILURE },
        ),
        Err(error) if is_check && error.use_stderr() => {
            let _ = error.print();
            fsck::USAGE.into()
        }
        Err(error) => error.exit(),
    }
}

fn report<T: serde::Serialize>(format: &Format, report: &T, text: fn(&T) -> String) -> std::io::Result<()> {
    if format.json { print_json(report) } else { print(text(report)) }
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Mount(args) => return mount::run(args),
        Command::Unmount { mount } => Admin::unmount(&mount)?,
        Command::Status { mount, format } => report(&format, &Admin::find(&mount)?.status()?, show::status)?,
        Command::Info { path, format } => report(&format, &Admin::find(&path)?.info(&path)?, show::info)?,
        Command::Top { mount, every } => top::run(&Admin::find(&mount)?, every)?,
        Command::Import { mut paths, format } => {
            let (to, bar) = (paths.pop().expect("there are at least two paths"), Bar::new("copy and verify"));
            let outcome = reelfs::import(&paths, &to, &|done, total| bar.show(done, total))?;
            drop(bar);
            return cold::conclude(&outcome, "Copied and verified", &format);
        }
        Command::Identify { disk } => print(helper::for_udev(&reelfs::identify(&disk)?))?,
        Command::Manual { folder } => manual::write(Command::command(), &folder)?,
        Command::Settle { mount } => progress::settle(&Admin::find(&mount)?)?,
        Command::Scrub { mount, cancel, wait } => return upkeep::scrub(&Admin::find(&mount)?, cancel, &wait),
        Command::Disk(order) => return upkeep::disk(order),
        Command::Check { repair, force, disks, format } => {
            let repair = match (repair, force) {
                (false, _) => Repair::No,
                (true, false) => Repair::Yes,
                (true, true) => Repair::Forced,
            };
            let bar = Bar::new("check");
            let checked = reelfs::check_with(&disks, repair, &|done, total| bar.show(done, total))?;
            drop(bar);
            report(&format, &checked, show::checked)?;
            let is_faulty = !checked.problems.is_empty() || !checked.damaged_files.is_empty();
            return Ok(ExitCode::from(if is_faulty {
                fsck::FAULTS_LEFT
            } else {
                fsck::REPAIRED * u8::from(!checked.repairs.is_empty())
            }));
        }
        Command::Backup { mount, file, format } => {
            report(&format, &Admin::find(&mount)?.backup(&file)?, show::backed_up)?
        }
        Command::Extract { path, catalog, mut paths, format } => {
            let (to, bar) = (paths.pop().expect("there are at least two paths"), Bar::new("extract"));
            let extracted =
                reelfs::extract_with_catalog(&paths, catalog.as_deref(), &path, &to, &|done, total| {
                    bar.show(done, total)
                })?;
            drop(bar);
            report(&format, &extracted, show::extracted)?;
            return Ok(u8::from(!extracted.is_complete()).into());
        }
        Command::Reserve(args) => reserve::run(args)?,
        Command::Cold(command) => return cold::run(command),
        Command::Simulate(Simulate::Jukebox { requests, seed, gantt, figure }) => {
            let (results, charts) = simulate::jukebox(requests, seed)?;
            gantt.iter().try_for_each(|path| draw::gantt(&charts, path))?;
            experiment(&results, &figure)?
        }
        Command::Sites(command) => return sites::run(command),
        Command::Simulate(Simulate::Sites { runs, seed, figure }) => {
            experiment(&simulate::sites(runs, seed)?, &figure)?
        }
        Command::Plan(args) => plan(args)?,
        Command::Simulate(Simulate::Placements { disks, seed, figure }) => {
            experiment(&simulate::placements(&disks, seed)?, &figure)?
        }
        Command::Simulate(Simulate::Startup { disks, seed, figure }) => {
            experiment(&simulate::startup(&disks, seed)?, &figure)?
        }
        Command::Simulate(Simulate::Fetching { streams, rate, figure }) => {
            experiment(&simulate::fetching(&streams, rate)?, &figure)?
        }
        Command::Simulate(Simulate::Streams(args)) => return simulate_streams(args),
    }
    Ok(ExitCode::SUCCESS)
}

fn plan(args: args::Plan) -> Result<()> {
    let catalogue = Catalogue::read(&args.catalogue)?;
    args.figure.svg.iter().filter(|_| args.apply).try_for_each(|path| draw::write(path, ""))?;
    let plan = if let Some(mount) = &args.mount {
        Admin::find(mount)?.plan(&catalogue, args.layout, args.apply)?
    } else {
        let mut disks = Disks::new(args.disks.unwrap_or_default(), args.disk_model);
        (disks.size, disks.round, disks.layout) =
            (args.disk_size, args.round, args.layout.unwrap_or_default());
        disks.plan(&catalogue)?
    };
    // If the picture cannot be written, the text still says what was applied.
    let drawn = args.figure.svg.map_or(Ok(()), |path| draw::timetable(&plan, &path));
    report(&args.figure.format, &plan, show::plan)?;
    drawn
}

fn experiment(experiment: &Experiment, figure: &Figure) -> Result<()> {
    figure.svg.iter().try_for_each(|path| draw::experiment(experiment, path))?;
    Ok(report(&figure.format, experiment, show::experiment)?)
}

fn simulate_streams(args: args::Streams) -> Result<ExitCode> {
    let mut streams = simulate::Streams::new(args.disk_model);
    (streams.disks, streams.redundancy, streams.layout, streams.round) =
        (args.disks, args.redundancy, args.layout, args.round);
    (streams.memory, streams.degraded, streams.worst_case) = (args.memory, args.degraded, args.worst_case);
    (streams.viewers, streams.rates, streams.bulk, streams.seed) =
        (args.viewers, args.rate, args.bulk, args.seed);
    (streams.ramp, streams.duration) = (args.ramp.unwrap_or(args.duration / 4), args.duration);
    (streams.pause_every, streams.seek_every) = (args.pause_every, args.seek_every);
    (streams.title_viewers, streams.titles, streams.period) = (args.title_viewers, args.titles, args.period);
    (streams.nodes, streams.link, streams.striping) = (args.nodes, args.link, args.striping);
    let simulated = streams.run()?;
    report(&args.format, &simulated, show::simulated)?;
    Ok(u8::from(simulated.stalls > 0).into())
}
