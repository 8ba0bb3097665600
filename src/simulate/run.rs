//! Runs a setting, and puts the bounds of theory beside the outcome.

use super::crowd::Crowd;
use super::setting::{DISK_SIZE, Streams};
use crate::offline::Geometry;
use crate::report::Simulated;
use crate::schedule::Policy;
use crate::schedule::theory::{BlockDisk, streams_per_round};
use anyhow::Result;

impl Streams {
    pub fn run(&self) -> Result<Simulated> {
        self.validate()?;
        Self { model: self.model.behind(self.link, self.disks / self.nodes), ..self.clone() }
            .run_with(|policy| policy)
    }

    pub(super) fn geometry_and_policy(&self) -> Result<(Geometry, Policy)> {
        let models = vec![self.model; self.disks];
        let geometry =
            Geometry::choose(&models, &self.topology(), DISK_SIZE, self.redundancy, self.layout, self.round)?;
        let policy = geometry.policy(&models, self.memory.unwrap_or(u64::MAX));
        Ok((geometry, policy))
    }

    pub(super) fn run_with(&self, adjust: impl FnOnce(Policy) -> Policy) -> Result<Simulated> {
        let (geometry, policy) = self.geometry_and_policy()?;
        let policy = adjust(policy);
        let (report, _) = Crowd::new(self, geometry.shape, policy).run();

        let rate = self.rates[0].bytes_per_second();
        let disks = self.disks as u64;
        let element = geometry.element as f64;
        let blocks = BlockDisk {
            block: element,
            access: element / self.model.rate.bytes_per_second(),
            switch: self.model.cost(0) + self.model.sweep() / 2.0,
        };
        Ok(Simulated {
            element_bytes: geometry.shape.element,
            round_seconds: policy.round,
            lockstep_streams: disks * streams_per_round(&self.model, policy.round, rate),
            feasible_streams: (disks as f64 * blocks.stream_bound(rate)) as u64,
            least_elements_per_round: blocks.blocks_per_round(report.most_at_once.div_ceil(disks), rate),
            ..report
        })
    }
}
