//! The cost of deliveries to 19 neighbourhoods of ten viewers, as prices, storage and tastes vary.

use crate::plan::delivery::{Clip, Heat, Link, Network, Problem, Request, Site, plan};
use crate::report::{Curve, Experiment, Panel};
use anyhow::{Result, ensure};

const SITES: usize = 20;
const VIEWERS_PER_SITE: usize = 10;
const FILMS: usize = 500;
/// The films then average the paper's 3.3 GB at 110 minutes.
const BITS_PER_SECOND: u64 = 4_000_000;
const HOURS: f64 = 12.0;
const GB: f64 = 1e9;

#[derive(Clone, Copy)]
struct Setting {
    price_per_gb: f64,
    price_per_gb_hour: f64,
    gigabytes: f64,
    /// The film of rank `i` is chosen in proportion to `1 / i^(1 - alpha)`.
    alpha: f64,
}

const USUAL: Setting = Setting { price_per_gb: 500.0, price_per_gb_hour: 5.0, gigabytes: 5.0, alpha: 0.271 };

/// An axis: its label, the unit of its values in a legend, and the part of a setting that it sets.
type Axis = (&'static str, &'static str, fn(&mut Setting) -> &mut f64);

const NETWORK: Axis = ("price per GB", "per GB", |setting| &mut setting.price_per_gb);
const STORAGE: Axis = ("price per GB-hour", "per GB-hour", |setting| &mut setting.price_per_gb_hour);
const SIZE: Axis = ("GB at each site", "GB", |setting| &mut setting.gigabytes);
const ALPHA: Axis = ("alpha", "alpha", |setting| &mut setting.alpha);

impl Setting {
    fn with(mut self, (.., part): Axis, value: f64) -> Self {
        *part(&mut self) = value;
        self
    }

    /// The warehouse feeds a ring of four hubs, each of which feeds three or four sites.
    fn network(&self) -> Network {
        let storage = self.gigabytes * GB;
        let price = self.price_per_gb_hour / GB / 3600.0;
        let mut sites = vec![Site { is_warehouse: false, storage, price }; SITES];
        sites[0] = Site { is_warehouse: true, storage: 0.0, price: 0.0 };
        let pairs =
            (1..SITES).map(|site| ((site - 1) / 4, site)).chain((1..=4).map(|hub| (hub, hub % 4 + 1)));
        let link = |(from, to)| Link { from, to, price: self.price_per_gb / GB, bits_per_second: None };
        Network::new(sites, pairs.flat_map(|(a, b)| [(a, b), (b, a)]).map(link).collect(), &[])
    }

    fn problem(&self, seed: u64) -> Problem {
        let mut random = fastrand::Rng::with_seed(seed);
        let clips = Vec::from_iter((0..FILMS).map(|_| {
            let length = 60.0 * f64::from(random.u8(90..=130));
            let size = length * BITS_PER_SECOND as f64 / 8.0;
            Clip { size, length, bits_per_second: BITS_PER_SECOND, sent_bytes: size, cached_at: Vec::new() }
        }));
        let shares = Vec::from_iter((1..=FILMS).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(self.alpha - 1.0);
            Some(*sum)
        }));
        let requests = (VIEWERS_PER_SITE..SITES * VIEWERS_PER_SITE).map(|viewer| {
            let pick = random.f64() * shares[FILMS - 1];
            let clip = shares.partition_point(|share| *share < pick);
            Request { clip, site: viewer / VIEWERS_PER_SITE, time: (random.f64() * HOURS * 3600.0).round() }
        });
        Problem { network: self.network(), clips, requests: requests.collect() }
    }
}

/// The seeds of the requests, which are the same at every point.
struct Runs(Vec<u64>);

impl Runs {
    fn curve(
        &self,
        name: String,
        base: Setting,
        (axis, x): (Axis, &[f64]),
        measure: impl Fn(&Problem) -> f64,
    ) -> Curve {
        let sum = |x: f64| self.0.iter().map(|seed| measure(&base.with(axis, x).problem(*seed))).sum::<f64>();
        Curve { name, y: x.iter().map(|x| sum(*x) / self.0.len() as f64).collect() }
    }

    fn family(
        &self,
        along: (Axis, &[f64]),
        (by, values): (Axis, &[f64]),
        measure: fn(&Problem) -> f64,
    ) -> Vec<Curve> {
        let curve =
            |value: &f64| self.curve(format!("{value} {}", by.1), USUAL.with(by, *value), along, measure);
        values.iter().map(curve).collect()
    }

    fn costs(&self, title: &str, along: (Axis, &[f64]), by: (Axis, &[f64])) -> Panel {
        let mut curves = self.family(along, by, |problem| planned_cost(problem) / 1e3);
        curves.push(self.curve("no caching".into(), USUAL, along, |problem| plain_cost(problem) / 1e3));
        panel(title, along, "cost in thousands", curves)
    }

    /// Most films are asked for once, so curves of the whole cost would lie on top of each other.
    fn savings(&self, title: &str, along: (Axis, &[f64]), by: (Axis, &[f64])) -> Panel {
        let curves =
            self.family(along, by, |problem| 100.0 * (1.0 - planned_cost(problem) / plain_cost(problem)));
        panel(title, along, "% saved by caching", curves)
    }

    fn heats(&self, along: (Axis, &[f64])) -> Panel {
        let rise = |heat: Heat, is_improved: bool| {
            let name = if is_improved { format!("{heat}, improved") } else { heat.to_string() };
            self.curve(name, USUAL, along, |problem| {
                let solution = plan(problem, heat);
                let cost = if is_improved { solution.cost() } else { solution.resolved_cost };
                100.0 * (cost / solution.unlimited_cost - 1.0)
            })
        };
        let curves = Heat::ALL.map(|heat| rise(heat, false)).into_iter().chain([rise(Heat::default(), true)]);
        panel("Resolving overflows, by heat", along, "% added to the cost", curves.collect())
    }
}

fn planned_cost(problem: &Problem) -> f64 {
    plan(problem, Heat::default()).cost()
}

fn plain_cost(problem: &Problem) -> f64 {
    problem.requests.iter().map(|request| problem.cost_without_caching(request)).sum()
}

fn panel(title: &str, (axis, x): (Axis, &[f64]), y_label: &str, curves: Vec<Curve>) -> Panel {
    Panel { title: title.into(), x_label: axis.0.into(), y_label: y_label.into(), x: x.into(), curves }
}

/// The five experiments of Won and Srivastava. Each point is the mean of `runs` sets of requests.
pub fn sites(runs: u64, seed: u64) -> Result<Experiment> {
    ensure!((1..=100).contains(&runs), "give 1 to 100 runs");
    let mut random = fastrand::Rng::with_seed(seed);
    let runs = Runs((0..runs).map(|_| random.u64(..)).collect());
    let network = (NETWORK, &[300.0, 400.0, 500.0, 600.0, 700.0, 800.0, 900.0, 1000.0][..]);
    let storage = (STORAGE, &[3.0, 8.0, 25.0, 50.0, 100.0, 200.0, 400.0, 800.0][..]);
    let sizes = (SIZE, &[5.0, 8.0, 11.0, 14.0][..]);
    let alphas = (ALPHA, &[0.1, 0.271, 0.5, 0.7][..]);
    let panels = vec![
        runs.costs("Network price, by storage price", network, (STORAGE, &[3.0, 8.0, 100.0])),
        runs.savings("Network price, by popularity", network, alphas),
        runs.savings("Storage price, by network price", storage, (NETWORK, &[300.0, 500.0, 1000.0])),
        runs.savings("Popularity, by storage size", alphas, (SIZE, &[5.0, 8.0, 11.0])),
        runs.savings("Storage size, by storage price", sizes, (STORAGE, &[3.0, 8.0, 100.0])),
        runs.heats(sizes),
    ];
    Ok(Experiment { title: format!("Deliveries to 19 sites (simulated, seed {seed})"), panels })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn caching_saves_most_where_storage_is_cheap_and_large_and_tastes_are_alike() {
        let cost = |axis, value| planned_cost(&USUAL.with(axis, value).problem(1));
        assert!(cost(STORAGE, 3.0) < cost(STORAGE, 100.0) && cost(SIZE, 14.0) < cost(SIZE, 5.0));
        assert!(cost(ALPHA, 0.1) < cost(ALPHA, 0.7));
    }
}
