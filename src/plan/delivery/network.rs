//! Sites, links, and the cheapest routes between them.

#[derive(Clone, Debug)]
pub struct Site {
    /// It holds every clip, at no cost.
    pub is_warehouse: bool,
    /// Bytes for residencies. With none, streams only pass through or end here.
    pub storage: f64,
    pub price: f64,
}

/// One direction of a connection.
#[derive(Clone, Debug)]
pub struct Link {
    pub from: usize,
    pub to: usize,
    pub price: f64,
    pub bits_per_second: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Network {
    pub sites: Vec<Site>,
    pub links: Vec<Link>,
    /// End-to-end prices by source and destination. They replace the sum over the hops.
    tariffs: Vec<Vec<Option<f64>>>,
    links_into: Vec<Vec<usize>>,
    /// For each destination, while no link is full.
    cheapest: Vec<Routes>,
}

/// A route from every site to one destination.
#[derive(Clone, Debug, Default)]
pub struct Routes {
    /// Infinite where there is no route.
    pub price: Vec<f64>,
    pub hops: Vec<usize>,
    first_link: Vec<Option<usize>>,
}

impl Network {
    /// A tariff is a source, a destination and a price.
    pub fn new(sites: Vec<Site>, links: Vec<Link>, tariffs: &[(usize, usize, f64)]) -> Self {
        let count = sites.len();
        let mut network = Self {
            sites,
            links,
            tariffs: vec![vec![None; count]; count],
            links_into: vec![Vec::new(); count],
            cheapest: Vec::new(),
        };
        for &(from, to, price) in tariffs {
            network.tariffs[from][to] = Some(price);
        }
        for (index, link) in network.links.iter().enumerate() {
            network.links_into[link.to].push(index);
        }
        network.cheapest = (0..count).map(|to| network.routes_over(to, |_| true)).collect();
        network
    }

    pub fn routes(&self, to: usize) -> &Routes {
        &self.cheapest[to]
    }

    /// Dijkstra's search, backwards from `to`. Of routes of one price it takes the shortest.
    pub fn routes_over(&self, to: usize, is_usable: impl Fn(usize) -> bool) -> Routes {
        let count = self.sites.len();
        let mut price = vec![f64::INFINITY; count];
        let mut hops = vec![0; count];
        let mut first_link = vec![None; count];
        price[to] = 0.0;
        let mut frontier = vec![to];
        while let Some(nearest) = (0..frontier.len()).min_by(|a, b| {
            let a = frontier[*a];
            let b = frontier[*b];
            price[a].total_cmp(&price[b]).then(usize::cmp(&hops[a], &hops[b]))
        }) {
            let site = frontier.swap_remove(nearest);
            for &index in &self.links_into[site] {
                let Link { from, price: step, .. } = self.links[index];
                let offer = (price[site] + step, hops[site] + 1);
                if offer < (price[from], hops[from]) && is_usable(index) {
                    if price[from].is_infinite() {
                        frontier.push(from);
                    }
                    (price[from], hops[from], first_link[from]) = (offer.0, offer.1, Some(index));
                }
            }
        }
        for from in (0..count).filter(|from| first_link[*from].is_some()) {
            price[from] = self.tariffs[from][to].unwrap_or(price[from]);
        }
        Routes { price, hops, first_link }
    }

    pub fn path(&self, routes: &Routes, from: usize) -> Vec<usize> {
        std::iter::successors(routes.first_link[from], |link| routes.first_link[self.links[*link].to])
            .collect()
    }

    /// Infinite if no warehouse reaches the site.
    pub fn warehouse_price(&self, to: usize) -> f64 {
        let prices = self.sites.iter().zip(&self.routes(to).price);
        prices.filter(|(site, _)| site.is_warehouse).map(|(_, price)| *price).fold(f64::INFINITY, f64::min)
    }
}
