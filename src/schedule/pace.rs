//! How a disk really performs against its model. It can lower the model and let it recover, never raise it.

use super::Seconds;

/// Busy time in one sample: dozens of reads, so that luck with rotation evens out.
const SAMPLE: Seconds = 1.5;
/// A disk that nobody has sampled for this long gets the benefit of the doubt.
const MEMORY: Seconds = 20.0;

#[derive(Default)]
pub struct Pace {
    taken: Seconds,
    expected: Seconds,
    /// The last two samples. Both must be slow, so that one hiccup of the host demotes nobody.
    ratios: [f64; 2],
    sampled_at: Seconds,
}

impl Pace {
    pub fn observe(&mut self, taken: Seconds, expected: Seconds, now: Seconds) {
        self.taken += taken;
        self.expected += expected;
        if self.taken >= SAMPLE {
            *self = Self {
                ratios: [self.ratios[1], self.taken / self.expected],
                sampled_at: now,
                ..Self::default()
            };
        }
    }

    pub fn slowdown(&mut self, now: Seconds) -> f64 {
        if now - self.sampled_at > MEMORY {
            self.ratios = [0.0; 2];
        }
        self.ratios[0].min(self.ratios[1]).max(1.0)
    }

    pub fn forget(&mut self) {
        *self = Self::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lasting_slowness_lowers_the_model_and_speed_never_raises_it() {
        let mut pace = Pace::default();
        pace.observe(3.0, 0.1, 3.0);
        assert_eq!(pace.slowdown(3.0), 1.0);
        pace.observe(2.0, 1.0, 5.0);
        assert_eq!(pace.slowdown(5.0), 2.0);
        pace.observe(2.0, 4.0, 7.0);
        assert_eq!(pace.slowdown(7.0), 1.0);
    }
}
