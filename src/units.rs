//! Quantities with their own types.

/// A data rate. It is held in bits per second; sizes are always bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u64);

impl Rate {
    pub const fn from_bits_per_second(bits: u64) -> Self {
        Self(bits)
    }

    pub const fn bits_per_second(self) -> u64 {
        self.0
    }
}
