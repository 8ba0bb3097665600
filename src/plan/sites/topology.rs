//! The sites, links and prices, from TOML.

use super::clips::Description;
use super::{check_name, quoted};
use crate::plan::delivery::{Link, Network, Site};
use crate::plan::rows::{Lines, all_rows};
use crate::units::{Rate, parse_size};
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};
use toml::{Spanned, Value};

const MOST_SITES: usize = 100;
const MOST_LINKS: usize = 1000;
const MOST_TARIFFS: usize = MOST_SITES * MOST_SITES;
const MOST_CLIPS: usize = 50_000;
/// Room for any currency, and far from what a sum could overflow.
const HIGHEST_PRICE: f64 = 1e12;
const GB: f64 = 1e9;

/// Warehouses that hold every clip, sites that can keep some for a while, and the links between them.
pub struct Topology {
    pub(super) network: Network,
    pub(super) names: Vec<String>,
    /// For each site, the clips that it holds, and the line that lists them.
    pub(super) cached: Vec<(u64, BTreeSet<String>)>,
    pub(super) clips: BTreeMap<String, Description>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    site: Vec<Spanned<SiteTable>>,
    link: Vec<Spanned<PairTable>>,
    tariff: Vec<Spanned<PairTable>>,
    clip: Vec<Spanned<ClipTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SiteTable {
    name: Spanned<String>,
    #[serde(default)]
    warehouse: bool,
    storage: Option<Spanned<Value>>,
    price_per_gb_hour: Option<Spanned<f64>>,
    cached: Option<Spanned<BTreeSet<String>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PairTable {
    from: Spanned<String>,
    to: Spanned<String>,
    #[serde(default)]
    one_way: bool,
    bandwidth: Option<Spanned<Value>>,
    price_per_gb: Option<Spanned<f64>>,
    price_per_megabit: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClipTable {
    name: String,
    size: Option<Value>,
    length: Option<Value>,
    rate: Option<Value>,
}

/// A quantity may be written as a string or as a bare number.
fn typed(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into())
}

fn price(price: &f64) -> Result<f64> {
    ensure!(!price.is_sign_negative() || *price == 0.0, "the price {price} is negative; give zero or more");
    ensure!(*price <= HIGHEST_PRICE, "a price must be a number of at most {HIGHEST_PRICE:e}");
    Ok(price.abs())
}

pub(super) fn find_site(names: &[String], name: &str) -> Result<usize> {
    names.iter().position(|known| known == name.trim()).with_context(|| {
        let like = names.iter().find(|known| known.to_lowercase() == name.trim().to_lowercase());
        let advice = like.map_or("give it a [[site]] table".into(), |like| format!("write {}", quoted(like)));
        format!("the topology has no site {}; {advice}", quoted(name))
    })
}

struct Source<'a>(&'a str);

impl Source<'_> {
    fn line<T>(&self, value: &Spanned<T>) -> usize {
        crate::text::line_at(self.0, value.span().start)
    }

    /// Gives an error the line of the value.
    fn at<T, U>(&self, value: &Spanned<T>, read: impl FnOnce(&T) -> Result<U>) -> Result<U> {
        read(value.get_ref()).with_context(|| format!("line {}", self.line(value)))
    }

    fn maybe<T, U>(
        &self,
        value: &Option<Spanned<T>>,
        read: impl FnOnce(&T) -> Result<U>,
    ) -> Result<Option<U>> {
        value.as_ref().map(|value| self.at(value, read)).transpose()
    }

    fn site(&self, table: &SiteTable) -> Result<Site> {
        let storage = self.maybe(&table.storage, |size| {
            let bytes = parse_size(&typed(size)).context("storage")?;
            ensure!(
                !(1..1000).contains(&bytes),
                "the storage is below 1 kB; a bare number counts bytes, so write \"5GB\""
            );
            Ok(bytes)
        })?;
        let price = self.maybe(&table.price_per_gb_hour, price)?;
        ensure!(
            !table.warehouse || storage.is_none() && price.is_none() && table.cached.is_none(),
            "line {}: a warehouse holds every clip at no cost; leave out its storage, price and cached clips",
            self.line(&table.name)
        );
        let storage = storage.unwrap_or(0) as f64;
        let price = price.unwrap_or(0.0) / GB / 3600.0;
        Ok(Site { is_warehouse: table.warehouse, storage, price })
    }

    /// Links or tariffs, one for each direction.
    fn pairs(&self, tables: &[Spanned<PairTable>], names: &[String], are_tariffs: bool) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        let mut seen = BTreeMap::new();
        for spanned in tables {
            let table = spanned.get_ref();
            let site = |name: &Spanned<String>| self.at(name, |name| find_site(names, name));
            let from = site(&table.from)?;
            let to = site(&table.to)?;
            let prices =
                (self.maybe(&table.price_per_gb, price)?, self.maybe(&table.price_per_megabit, price)?);
            let bits_per_second = self.maybe(&table.bandwidth, |rate| {
                ensure!(!are_tariffs, "a tariff has no bandwidth; give that to a [[link]]");
                let bits = typed(rate).parse::<Rate>().context("bandwidth")?.bits_per_second();
                ensure!(
                    bits >= 1000,
                    "the bandwidth is below 1 kb/s; write \"100M\" for megabits, or leave it out for no limit"
                );
                Ok(bits)
            })?;
            self.at(spanned, |_| {
                ensure!(from != to, "it leads from {} to itself", quoted(&names[from]));
                let price = match prices {
                    (Some(_), Some(_)) => bail!("it has both price_per_gb and price_per_megabit; keep one"),
                    (Some(per_gb), None) => per_gb / GB,
                    (None, Some(per_megabit)) => per_megabit * 8e-6,
                    (None, None) if are_tariffs => bail!("a tariff needs price_per_gb or price_per_megabit"),
                    (None, None) => 0.0,
                };
                for (from, to) in [(from, to), (to, from)].into_iter().take(if table.one_way { 1 } else { 2 })
                {
                    if let Some(earlier) = seen.insert((from, to), spanned) {
                        let from = quoted(&names[from]);
                        let to = quoted(&names[to]);
                        let line = self.line(earlier);
                        bail!("{from} to {to} is given on line {line} too; keep one, or make both one_way");
                    }
                    links.push(Link { from, to, price, bits_per_second });
                }
                Ok(())
            })?;
        }
        Ok(links)
    }

    fn clips(&self, tables: &[Spanned<ClipTable>]) -> Result<BTreeMap<String, Description>> {
        let mut clips = BTreeMap::new();
        let mut lines = Lines::new(self.0);
        let mut add = |ClipTable { name, size, length, rate }: &ClipTable| {
            check_name("clip", name.trim())?;
            let [size, length, rate] =
                [size, length, rate].map(|value| value.as_ref().map(typed).unwrap_or_default());
            let earlier = clips.insert(name.trim().to_owned(), Description::parse(&size, &length, &rate)?);
            ensure!(earlier.is_none(), "the clip {} is described twice; keep one", quoted(name));
            Ok(())
        };
        all_rows(tables.iter().map(|table| (lines.at(table.span().start), add(table.get_ref()))))?;
        Ok(clips)
    }
}

impl Topology {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (file, source): (File, _) = (crate::text::toml(text)?, Source(text));
        for (what, count, most) in [
            ("sites", file.site.len(), MOST_SITES),
            ("links", file.link.len(), MOST_LINKS),
            ("tariffs", file.tariff.len(), MOST_TARIFFS),
            ("clips", file.clip.len(), MOST_CLIPS),
        ] {
            ensure!(count <= most, "it has more than {most} {what}, which is the limit");
        }
        let mut names = Vec::<String>::new();
        let mut sites = Vec::new();
        let mut cached = Vec::new();
        for table in file.site.iter().map(Spanned::get_ref) {
            names.push(source.at(&table.name, |name| {
                check_name("site", name.trim())?;
                ensure!(
                    find_site(&names, name).is_err(),
                    "two sites are called {}; rename one",
                    quoted(name)
                );
                Ok(name.trim().into())
            })?);
            sites.push(source.site(table)?);
            cached.push(table.cached.as_ref().map_or_else(Default::default, |list| {
                (source.line(list) as u64, list.get_ref().iter().map(|name| name.trim().into()).collect())
            }));
        }
        ensure!(
            sites.iter().any(|site| site.is_warehouse),
            "it has no warehouse; give one [[site]] table warehouse = true"
        );
        let tariffs = source.pairs(&file.tariff, &names, true)?;
        let tariffs = Vec::from_iter(tariffs.iter().map(|tariff| (tariff.from, tariff.to, tariff.price)));
        let network = Network::new(sites, source.pairs(&file.link, &names, false)?, &tariffs);
        for (index, table) in file.site.iter().enumerate() {
            source.at(&table.get_ref().name, |name| {
                let is_reached = network.warehouse_price(index).is_finite();
                ensure!(is_reached, "no route leads from a warehouse to {}; add a [[link]]", quoted(name));
                Ok(())
            })?;
        }
        Ok(Self { network, names, cached, clips: source.clips(&file.clip)? })
    }
}
