//! Measures rbridge beside batman-adv on simulated radios, in a guest. `make compare-batman` runs
//! this, and `docs/wifi.md` has the method. It prints a table, and passes no judgement on the figures.

#[allow(dead_code)]
#[path = "../devices/wifi/air.rs"]
mod air;
mod bad_links;
mod moves;
mod product;
mod stream;
#[allow(dead_code, unused_imports)]
#[path = "../e2e/support/mod.rs"]
mod support;

use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};

use product::{Mesh, Product};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Row {
    /// A bus's WPA2 uplink moves between two stops
    Uplink,
    /// In 802.11s, a bus is in range of both stops for 5 s, and then loses the old one
    Mesh,
    /// A silent station roams between two access points
    Station,
    /// A 1 Mbit/s radio link, and a link with 200 ms of delay, each against two cables
    BadLinks,
}

#[derive(Parser)]
struct Options {
    /// The build of rbridge to measure
    #[arg(long, default_value = support::BINARY)]
    binary: String,
    #[arg(long, value_delimiter = ',', default_value = "uplink,mesh,station,bad-links")]
    rows: Vec<Row>,
    #[arg(long, value_delimiter = ',', default_value = "rbridge,iv,v,iv-fast,v-fast")]
    products: Vec<Product>,
    /// How many times a bus or a station moves
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u8).range(1..))]
    moves: u8,
    /// How long the bad links are watched under load
    #[arg(long, default_value = "10m", value_parser = humantime::parse_duration)]
    load: Duration,
}

/// A line of the table: its title, and a cell for each product.
type Line = (String, Vec<String>);

/// Makes this many moves, and returns the gap in traffic at each.
type Scene = fn(Mesh, u8) -> Vec<Duration>;

const FAILED: &str = "failed";

/// Runs one measurement. If it fails, the reason is printed and the others still run.
fn attempt<T>(measure: impl FnOnce() -> T) -> Option<T> {
    panic::catch_unwind(AssertUnwindSafe(measure)).ok()
}

/// The median of the gaps, and their range.
fn summary(mut gaps: Vec<Duration>) -> String {
    gaps.sort();
    let last = gaps.len() - 1;
    let median = (gaps[last / 2] + gaps[last.div_ceil(2)]) / 2;
    let [median, least, most] = [median, gaps[0], gaps[last]].map(|it| it.as_millis());
    let bound = if gaps[last] >= moves::LONGEST_GAP { " or more" } else { "" };
    format!("{median} ms ({least} to {most}{bound})")
}

fn measure(row: Row, options: &Options) -> Vec<Line> {
    let meshes = options.products.iter().map(|product| Mesh::new(*product, &options.binary));
    let (title, scene): (&str, Scene) = match row {
        Row::Uplink => ("a bus's WPA2 uplink moves", moves::uplink),
        Row::Mesh => ("802.11s, after 5 s in range of both stops", moves::mesh),
        Row::Station => ("a silent station roams", moves::station),
        Row::BadLinks => {
            let failed = || vec![("bad links".into(), vec![FAILED.into(); options.products.len()])];
            let measure = || bad_links::measure(&options.products, &options.binary, options.load);
            return attempt(measure).unwrap_or_else(failed);
        }
    };
    let cell = |mesh: Mesh| {
        let (name, started) = (mesh.product.title(), Instant::now());
        let Some(gaps) = attempt(|| scene(mesh, options.moves)) else { return FAILED.into() };
        let millis: Vec<u128> = gaps.iter().map(Duration::as_millis).collect();
        println!("{title}, {name}: gaps of {millis:?} ms, measured in {:.0?}", started.elapsed());
        summary(gaps)
    };
    vec![(title.into(), meshes.map(cell).collect())]
}

fn main() -> ExitCode {
    let options = Options::parse();
    guest::check_inside().unwrap();
    let lines: Vec<Line> = options.rows.iter().flat_map(|row| measure(*row, &options)).collect();

    let titles: Vec<&str> = options.products.iter().map(|it| it.title()).collect();
    println!("\n| | {} |\n|---|{}", titles.join(" | "), "---|".repeat(titles.len()));
    for (title, cells) in &lines {
        println!("| {title} | {} |", cells.join(" | "));
    }
    let has_failed = lines.iter().flat_map(|line| &line.1).any(|cell| cell == FAILED);
    ExitCode::from(u8::from(has_failed))
}
