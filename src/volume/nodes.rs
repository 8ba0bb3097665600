//! Which machine each disk is on.

use super::{NewDisk, Volume};
use crate::catalog::superblock::{Config, Member};
use crate::disk::{Disk, DiskId};
use crate::units::Rate;
use anyhow::{Result, ensure};
use std::sync::Arc;

/// Numbers the nodes of these disks from 1. This machine is node 0.
pub fn number_nodes(disks: &[Arc<dyn Disk>]) -> Vec<u8> {
    let mut names = Vec::new();
    let mut number = |name| {
        names.extend((!names.contains(&name)).then_some(name));
        names.iter().take_while(|other| **other != name).count() as u8 + 1
    };
    disks.iter().map(|disk| disk.node().map_or(0, &mut number)).collect()
}

impl Volume {
    pub(super) fn follow_nodes(&self, config: &Config) {
        self.engine.health.set_nodes(config.nodes());
        self.space.lock().set_nodes(config.nodes());
        for (disk, member) in config.members() {
            let model = config.model(member);
            self.engine.set_share(disk, model, (model != member.model).then_some(member.node));
        }
    }

    /// The node of a disk that joins, and that node's link. One that takes the `old` one's place takes its node too.
    pub(super) fn node_for(
        &self,
        config: &Config,
        new: &NewDisk,
        old: Option<&Member>,
    ) -> Result<(u8, Option<Rate>)> {
        let is_beside = |disk: &DiskId, member: &Member| {
            new.disk
                .node()
                .map_or(member.node == 0, |name| self.array.condition(*disk).node.as_deref() == Some(name))
        };
        let neighbour =
            config.members().find(|(disk, member)| is_beside(disk, member)).map(|(_, member)| member);
        if let Some((old, neighbour)) = old.zip(neighbour).filter(|_| config.outlasts_a_node) {
            ensure!(
                old.node == neighbour.node,
                "{} is on node {}, which holds other parts of the same rows; take a disk on node {} or on a new one",
                new.disk.name(),
                neighbour.node,
                old.node
            );
        }
        let unused = (u8::from(new.disk.node().is_some())..u8::MAX)
            .find(|node| config.disks(|member| member.node == *node).is_empty());
        let known = neighbour.or(old.filter(|_| config.outlasts_a_node));
        Ok((
            known.map(|member| member.node).or(unused).unwrap_or(0),
            new.link.or(known.and_then(|member| member.link)),
        ))
    }
}
