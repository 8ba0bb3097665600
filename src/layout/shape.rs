//! What users choose about placement, and the geometry of a row that follows from it.

use super::{CELL, Code, stored_len};
use crate::disk::BLOCK;
use crate::units::{KIB, UnitError, parse_variant};
use serde::{Deserialize, Serialize};
use std::str::FromStr;

/// A stream buffers a whole stripe, so a wider one would cost memory and gain a single reader little.
pub const MOST_DATA_DISKS: usize = 8;
/// A tail is spread no thinner than this, so that a small file costs few seeks.
const LEAST_TAIL_ELEMENT: u64 = 256 * KIB;

/// How many disks a volume may lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Redundancy {
    None,
    Mirror,
    Parity,
    Parity2,
}

impl Redundancy {
    pub(crate) fn default_for(disks: usize) -> Self {
        match disks {
            ..=1 => Self::None,
            2 => Self::Mirror,
            _ => Self::Parity,
        }
    }

    /// The number of disks that may be lost.
    pub(crate) fn tolerance(self) -> usize {
        match self {
            Self::None => 0,
            Self::Mirror | Self::Parity => 1,
            Self::Parity2 => 2,
        }
    }

    /// The widest code that fits on `disks`, with at most `most_data` of them holding data.
    pub(crate) fn code(self, disks: usize, most_data: usize) -> Option<Code> {
        let data = match self {
            Self::Mirror => disks / 2,
            _ => disks.saturating_sub(self.tolerance()),
        };
        let data = data.min(most_data) as u8;
        let checks = self.tolerance() as u8;
        (data > 0).then_some(match self {
            Self::Mirror => Code::Mirror { data, copies: 2 },
            // The parity of one element is a copy of it.
            _ if data == 1 && checks > 0 => Code::Mirror { data, copies: checks + 1 },
            _ => Code::Parity { data, checks },
        })
    }
}

/// How a file is spread over the disks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Layout {
    /// Whole elements go to the disks in turn.
    #[default]
    Horizontal,
    /// Every element is split over all disks of the stripe.
    Vertical,
    /// The file stays on one disk, and on that disk's copies.
    Clustered,
}

impl FromStr for Redundancy {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        parse_variant(text, "a redundancy; write none, mirror, parity or parity2")
    }
}

impl FromStr for Layout {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        parse_variant(text, "a layout; write horizontal, vertical or clustered")
    }
}

/// The geometry of a row: its data elements side by side, then the elements that protect them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub code: Code,
    /// Bytes in one element; a multiple of the block size.
    pub element: u64,
    /// Bytes of the file in one row. Only a tail's last element is short of `element`.
    pub row: u64,
    /// The run is a single row, cut to fit what there was to write.
    pub is_tail: bool,
}

impl Shape {
    /// The shape of whole rows on `disks` disks, or `None` if the redundancy needs more disks.
    pub fn full(redundancy: Redundancy, layout: Layout, disks: usize, element: u64) -> Option<Self> {
        let code = redundancy.code(disks, if layout == Layout::Clustered { 1 } else { MOST_DATA_DISKS })?;
        let data = code.data() as u64;
        let element =
            if layout == Layout::Vertical { (element / data).next_multiple_of(BLOCK) } else { element };
        Some(Self { code, element, row: element * data, is_tail: false })
    }

    /// The room on all disks that one byte of a whole row takes, with its protection and seals.
    pub fn expansion(&self) -> f64 {
        let protection = self.code.members() as f64 / self.code.data() as f64;
        let seals = stored_len(self.element) as f64 / self.element as f64;
        protection * seals
    }

    /// The room on all disks that `len` bytes take as whole rows of this shape and one tail.
    pub fn room_for(&self, redundancy: Redundancy, len: u64) -> u64 {
        let row_room = self.code.members() as u64 * stored_len(self.element);
        let whole_rows = (len / self.row).saturating_mul(row_room);
        let rest = len % self.row;
        if rest == 0 {
            return whole_rows;
        }
        let Self { code, element, .. } = self.tail(redundancy, rest);
        let long_elements = code.data() as u64 - 1;
        let last_element = (rest - long_elements * element).next_multiple_of(BLOCK);
        let data = long_elements * stored_len(element) + stored_len(last_element);
        let tail = match code {
            Code::Mirror { copies, .. } => data * u64::from(copies),
            Code::Parity { checks, .. } => data + u64::from(checks) * stored_len(element),
        };
        whole_rows.saturating_add(tail)
    }

    /// The shape of a single row of `len` bytes, at most a whole row of `self`.
    pub fn tail(&self, redundancy: Redundancy, len: u64) -> Self {
        let mut element = self.element.min(len.next_multiple_of(BLOCK));
        if matches!(self.code, Code::Parity { checks: 1.., .. }) {
            // Parity is as long as the longest element, so even elements waste the least.
            let data = len.div_ceil(LEAST_TAIL_ELEMENT).min(self.code.data() as u64);
            let even = len.div_ceil(data);
            element = element.min(even.next_multiple_of(if even > 2 * CELL { CELL } else { BLOCK }));
        }
        let code = redundancy.code(self.code.members(), len.div_ceil(element) as usize).unwrap_or(self.code);
        Self { code, element, row: len, is_tail: true }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded;
    use crate::units::MIB;
    use proptest::prelude::*;
    use proptest::sample::select;

    #[test]
    fn names_are_read_in_any_case_and_padded_when_shown() {
        assert_eq!(" Parity2\n".parse::<Redundancy>().unwrap(), Redundancy::Parity2);
        assert_eq!("VERTICAL".parse::<Layout>().unwrap(), Layout::Vertical);
        assert_eq!(format!("{:>8}|{:10}|", Redundancy::Parity2, Layout::Clustered), " parity2|clustered |");
        let error = "raid5".parse::<Redundancy>().unwrap_err().to_string();
        assert!(error.contains("raid5") && error.contains("none, mirror, parity or parity2"), "{error}");
    }

    proptest! {
        #![proptest_config(seeded(10_000))]

        #[test]
        fn tails_hold_their_bytes_with_no_empty_element(
            redundancy in select(&[Redundancy::None, Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2]),
            layout in select(&[Layout::Horizontal, Layout::Vertical, Layout::Clustered]),
            disks in 3..14usize,
            element_mebibytes in 1..9u64,
            offset in any::<u64>(),
            // Without these, short tails would be rare.
            halvings in 0..16u32,
        ) {
            let full = Shape::full(redundancy, layout, disks, element_mebibytes * MIB).unwrap();
            let len = 1 + ((offset % full.row) >> halvings);
            let tail = full.tail(redundancy, len);
            prop_assert_eq!(len.div_ceil(tail.element), tail.code.data() as u64, "{:?} {:?}", full, tail);
            prop_assert_eq!(tail.code.tolerance(), redundancy.tolerance());
            prop_assert!(tail.element <= full.element && tail.code.members() <= full.code.members());
        }
    }
}
