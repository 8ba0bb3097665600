//! The bits a second on one link, at each of the moments at which a stream can start.

use std::ops::Range;

#[derive(Clone, Copy, Default)]
struct Node {
    /// Booked at all moments below this node.
    throughout: i64,
    /// The most at any of them, with `throughout`.
    peak: i64,
    /// The first of its two halves, or zero while it has none.
    halves: usize,
}

/// A segment tree that grows as it is booked, so that an idle link takes no memory.
pub struct Traffic {
    moments: usize,
    nodes: Vec<Node>,
}

impl Traffic {
    pub fn new(moments: usize) -> Self {
        Self { moments, nodes: vec![Node::default()] }
    }

    pub fn add(&mut self, span: &Range<usize>, bits: i64) {
        self.add_below(0, 0..self.moments, span, bits);
    }

    fn add_below(&mut self, node: usize, own: Range<usize>, span: &Range<usize>, bits: i64) {
        if span.start <= own.start && own.end <= span.end {
            self.nodes[node].throughout += bits;
            self.nodes[node].peak += bits;
        } else if span.start < own.end && own.start < span.end {
            if self.nodes[node].halves == 0 {
                self.nodes[node].halves = self.nodes.len();
                self.nodes.extend([Node::default(); 2]);
            }
            let Node { throughout, halves, .. } = self.nodes[node];
            let middle = own.start.midpoint(own.end);
            self.add_below(halves, own.start..middle, span, bits);
            self.add_below(halves + 1, middle..own.end, span, bits);
            self.nodes[node].peak = throughout + self.nodes[halves].peak.max(self.nodes[halves + 1].peak);
        }
    }

    pub fn exceeds(&self, span: &Range<usize>, limit: i64) -> bool {
        self.exceeds_below(0, 0..self.moments, span, limit)
    }

    fn exceeds_below(&self, node: usize, own: Range<usize>, span: &Range<usize>, limit: i64) -> bool {
        let Node { throughout, peak, halves } = self.nodes[node];
        if peak <= limit || own.end <= span.start || span.end <= own.start {
            return false;
        }
        let middle = own.start.midpoint(own.end);
        halves == 0
            || span.start <= own.start && own.end <= span.end
            || self.exceeds_below(halves, own.start..middle, span, limit - throughout)
            || self.exceeds_below(halves + 1, middle..own.end, span, limit - throughout)
    }

    pub fn peak(&self) -> u64 {
        self.nodes[0].peak as u64
    }
}
