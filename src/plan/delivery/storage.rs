//! The bytes that one site holds over time.

use crate::schedule::Seconds;
use std::ops::Range;

/// Blocks arrive from `fills` on and are dropped from `drains` on, each over the clip's length.
#[derive(Clone, Copy, Debug)]
pub struct Hold {
    pub fills: Seconds,
    pub drains: Seconds,
    pub length: Seconds,
    pub size: f64,
}

impl Hold {
    fn bytes_at(&self, time: Seconds) -> f64 {
        let passed = |start: Seconds| (time - start).clamp(0.0, self.length);
        self.size * (passed(self.fills) - passed(self.drains)) / self.length
    }

    fn corners(&self) -> [Seconds; 4] {
        [self.fills, self.fills + self.length, self.drains, self.drains + self.length]
    }

    /// The part of `span` in which it holds anything.
    pub fn within(&self, span: &Range<Seconds>) -> Option<Range<Seconds>> {
        let part = span.start.max(self.fills)..span.end.min(self.drains + self.length);
        (self.fills < self.drains && !part.is_empty()).then_some(part)
    }

    pub fn byte_seconds(&self, span: &Range<Seconds>) -> f64 {
        let ramp = |time: Seconds| {
            let rising = time.clamp(0.0, self.length);
            rising * rising / (2.0 * self.length) + (time - self.length).max(0.0)
        };
        let until = |time: Seconds| ramp(time - self.fills) - ramp(time - self.drains);
        self.size * (until(span.end) - until(span.start))
    }
}

#[derive(Clone, Copy)]
struct Corner {
    time: Seconds,
    bytes: f64,
    /// The holds that bend here. With none left, the corner goes.
    users: i32,
}

/// A sum of holds. It is straight between its corners, and zero outside them.
pub struct Storage {
    capacity: f64,
    corners: Vec<Corner>,
}

impl Storage {
    /// The part of the capacity that rounding may add, so that clips which just fit do fit.
    const ROUNDING: f64 = 1e-9;

    pub fn new(capacity: f64) -> Self {
        Self { capacity, corners: Vec::new() }
    }

    pub fn add(&mut self, hold: &Hold) {
        self.change(hold, 1.0, [1, 1, 1, 1]);
    }

    pub fn remove(&mut self, hold: &Hold) {
        self.change(hold, -1.0, [-1, -1, -1, -1]);
    }

    /// Makes the hold that drained from `more.fills` drain from `more.drains`.
    pub fn extend(&mut self, more: &Hold) {
        self.change(more, 1.0, [-1, -1, 1, 1]);
    }

    fn place(&self, time: Seconds) -> usize {
        self.corners.partition_point(|corner| corner.time < time)
    }

    fn bytes_at(&self, time: Seconds) -> f64 {
        let place = self.place(time);
        match (self.corners[..place].last(), self.corners.get(place)) {
            (Some(a), Some(b)) => a.bytes + (b.bytes - a.bytes) * (time - a.time) / (b.time - a.time),
            _ => 0.0,
        }
    }

    fn under(&self, hold: &Hold) -> Range<usize> {
        self.place(hold.fills)..self.place(hold.drains + hold.length)
    }

    fn change(&mut self, hold: &Hold, sign: f64, users: [i32; 4]) {
        for (time, users) in hold.corners().into_iter().zip(users) {
            let place = self.place(time);
            if self.corners.get(place).is_none_or(|corner| corner.time != time) {
                self.corners.insert(place, Corner { time, bytes: self.bytes_at(time), users: 0 });
            }
            self.corners[place].users += users;
        }
        let under = self.under(hold);
        for corner in &mut self.corners[under] {
            corner.bytes += sign * hold.bytes_at(corner.time);
        }
        for time in hold.corners() {
            let place = self.place(time);
            if self.corners.get(place).is_some_and(|corner| corner.time == time && corner.users == 0) {
                self.corners.remove(place);
            }
        }
    }

    pub fn fits(&self, hold: &Hold) -> bool {
        let limit = self.capacity * (1.0 + Self::ROUNDING);
        let fits_at = |time, bytes| bytes + hold.bytes_at(time) <= limit;
        hold.fills == hold.drains
            || hold.corners().into_iter().all(|time| fits_at(time, self.bytes_at(time)))
                && self.corners[self.under(hold)].iter().all(|corner| fits_at(corner.time, corner.bytes))
    }

    /// The spans in which more is held than fits, in order.
    pub fn overflows(&self) -> Vec<Range<Seconds>> {
        let limit = self.capacity * (1.0 + 2.0 * Self::ROUNDING);
        let mut spans = Vec::new();
        let mut began = 0.0;
        for pair in self.corners.windows(2) {
            let a = pair[0];
            let b = pair[1];
            let crossing = || a.time + (b.time - a.time) * (limit - a.bytes) / (b.bytes - a.bytes);
            match (a.bytes > limit, b.bytes > limit) {
                (false, true) => began = crossing(),
                (true, false) => spans.push(began..crossing()),
                _ => {}
            }
        }
        spans
    }

    pub fn peak(&self) -> f64 {
        self.corners.iter().map(|corner| corner.bytes).fold(0.0, f64::max)
    }
}
