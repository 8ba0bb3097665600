//! What the schedules together take of every site and link.

use super::storage::Storage;
use super::traffic::Traffic;
use super::{Clip, Network, Problem, Schedule, Transfer};
use crate::schedule::Seconds;
use std::ops::Range;

pub struct Usage<'a> {
    network: &'a Network,
    pub storage: Vec<Storage>,
    traffic: Vec<Traffic>,
    /// Streams start only when requests do, so a link is at its fullest at one of these.
    moments: Vec<Seconds>,
}

/// What one stream takes of each link on its route.
pub struct Stream {
    moments: Range<usize>,
    bits: i64,
}

impl<'a> Usage<'a> {
    pub fn new(Problem { network, requests, .. }: &'a Problem) -> Self {
        let mut moments = Vec::from_iter(requests.iter().map(|request| request.time));
        moments.sort_by(f64::total_cmp);
        moments.dedup();
        Self {
            network,
            storage: network.sites.iter().map(|site| Storage::new(site.storage)).collect(),
            traffic: network.links.iter().map(|_| Traffic::new(moments.len())).collect(),
            moments,
        }
    }

    pub fn stream(&self, clip: &Clip, time: Seconds) -> Stream {
        let place = |time| self.moments.partition_point(|moment| *moment < time);
        Stream { moments: place(time)..place(time + clip.length), bits: clip.bits_per_second as i64 }
    }

    pub fn carries(&self, link: usize, stream: &Stream) -> bool {
        let limit = self.network.links[link].bits_per_second;
        limit.is_none_or(|limit| !self.traffic[link].exceeds(&stream.moments, limit as i64 - stream.bits))
    }

    pub fn send(&mut self, clip: &Clip, transfer: &Transfer) {
        self.load(clip, transfer, 1);
    }

    fn load(&mut self, clip: &Clip, transfer: &Transfer, sign: i64) {
        let stream = self.stream(clip, transfer.time);
        for &link in transfer.links.iter().filter(|link| self.network.links[**link].bits_per_second.is_some())
        {
            self.traffic[link].add(&stream.moments, sign * stream.bits);
        }
    }

    pub fn book(&mut self, clip: &Clip, schedule: &Schedule) {
        for transfer in schedule.transfers.iter() {
            self.load(clip, transfer, 1);
        }
        for stay in schedule.residencies.iter() {
            self.storage[stay.site].add(&stay.hold(clip));
        }
    }

    pub fn release(&mut self, clip: &Clip, schedule: &Schedule) {
        for transfer in schedule.transfers.iter() {
            self.load(clip, transfer, -1);
        }
        for stay in schedule.residencies.iter() {
            self.storage[stay.site].remove(&stay.hold(clip));
        }
    }

    /// Links with no limit are not booked while planning, so every link is counted afresh.
    pub fn peak_bits(&self, clips: &[Clip], schedules: &[Schedule]) -> Vec<u64> {
        let mut traffic = Vec::from_iter(self.traffic.iter().map(|_| Traffic::new(self.moments.len())));
        for (clip, schedule) in clips.iter().zip(schedules) {
            for transfer in &schedule.transfers {
                let stream = self.stream(clip, transfer.time);
                for link in transfer.links.iter() {
                    traffic[*link].add(&stream.moments, stream.bits);
                }
            }
        }
        traffic.iter().map(Traffic::peak).collect()
    }

    /// The full links that lead into the part of the network from which `site` can still be reached.
    pub fn cut(&self, site: usize, stream: &Stream) -> Vec<usize> {
        let routes = self.network.routes_over(site, |link| self.carries(link, stream));
        let is_inside = |site: usize| routes.price[site].is_finite();
        let links = self.network.links.iter().enumerate();
        links
            .filter(|(_, link)| is_inside(link.to) && !is_inside(link.from))
            .map(|(index, _)| index)
            .collect()
    }
}
