//! The erasure code of a row. An element's *role* is its place in the row: data first, then protection.

use reed_solomon_simd::engine::DefaultEngine;
use reed_solomon_simd::rate::{HighRateDecoder, HighRateEncoder, RateDecoder, RateEncoder};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Code {
    /// Reed-Solomon: any `data` elements give back the rest. With no checks it is plain striping.
    Parity { data: u8, checks: u8 },
    /// Role `r` is a copy of role `r % data`.
    Mirror { data: u8, copies: u8 },
}

const SHARDS_FIT: &str = "a valid code's shards are whole blocks of one length";

impl Code {
    pub fn data(self) -> usize {
        let (Self::Parity { data, .. } | Self::Mirror { data, .. }) = self;
        data.into()
    }

    pub fn members(self) -> usize {
        match self {
            Self::Parity { checks, .. } => self.data() + usize::from(checks),
            Self::Mirror { copies, .. } => self.data() * usize::from(copies),
        }
    }

    /// How many elements of a row may be lost, whichever they are.
    pub fn tolerance(self) -> usize {
        match self {
            Self::Parity { checks, .. } => checks.into(),
            Self::Mirror { copies, .. } => usize::from(copies).saturating_sub(1),
        }
    }

    /// Roles from which `lost` can be rebuilt, taking those of least `reluctance`; `None` there bars a role.
    pub fn sources(self, lost: usize, reluctance: impl Fn(usize) -> Option<u8>) -> Option<Vec<usize>> {
        let (needed, step) = match self {
            Self::Parity { .. } => (self.data(), 1),
            Self::Mirror { .. } => (1, self.data()),
        };
        let candidates = (lost % step..self.members()).step_by(step);
        let mut usable: Vec<_> = candidates.filter_map(|role| Some((reluctance(role)?, role))).collect();
        usable.sort_unstable();
        usable.get(..needed).map(|chosen| chosen.iter().map(|(_, role)| *role).collect())
    }

    /// Computes the `wanted` roles from `known` ones, which [`Self::sources`] chose. All shards are
    /// equally long.
    pub fn derive(self, known: &[(usize, &[u8])], wanted: &[usize], mut deliver: impl FnMut(usize, &[u8])) {
        let given = |role: usize| known.iter().find(|(known, _)| *known == role).map(|(_, shard)| *shard);
        let data = self.data();
        let checks = self.tolerance();
        let len = known[0].1.len();
        if let Self::Mirror { .. } = self {
            for &role in wanted {
                let copy = known.iter().find(|(known, _)| known % data == role % data);
                deliver(role, copy.expect("a copy is among the sources").1);
            }
            return;
        }
        if checks == 1 {
            // A single check is the XOR of the data, so any one element is the XOR of the others.
            let mut sum = known[0].1.to_vec();
            for (_, shard) in &known[1..] {
                xor_into(&mut sum, shard);
            }
            return wanted.iter().for_each(|role| deliver(*role, given(*role).unwrap_or(&sum)));
        }
        let mut decoder = None;
        let restored = (0..data).any(|role| given(role).is_none()).then(|| {
            let decoder = decoder.insert(
                HighRateDecoder::new(data, checks, len, DefaultEngine::new(), None).expect(SHARDS_FIT),
            );
            for &(role, shard) in known {
                match role.checked_sub(data) {
                    None => decoder.add_original_shard(role, shard).expect(SHARDS_FIT),
                    Some(check) => decoder.add_recovery_shard(check, shard).expect(SHARDS_FIT),
                }
            }
            decoder.decode().expect("the sources are enough to decode")
        });
        let original = |role| {
            given(role).or_else(|| restored.as_ref()?.restored_original(role)).expect("given or restored")
        };
        for role in wanted.iter().filter(|role| **role < data) {
            deliver(*role, original(*role));
        }
        if wanted.iter().any(|role| *role >= data) {
            let mut encoder =
                HighRateEncoder::new(data, checks, len, DefaultEngine::new(), None).expect(SHARDS_FIT);
            for role in 0..data {
                encoder.add_original_shard(original(role)).expect(SHARDS_FIT);
            }
            let encoded = encoder.encode().expect(SHARDS_FIT);
            for &role in wanted.iter().filter(|role| **role >= data) {
                deliver(role, encoded.recovery(role - data).expect("the role is in the row"));
            }
        }
    }
}

/// Goes by words, which keeps a build without optimisation usable.
fn xor_into(sum: &mut [u8], shard: &[u8]) {
    const WORD: usize = size_of::<u128>();
    let (sum_words, sum_rest) = sum.as_chunks_mut::<WORD>();
    let (words, rest) = shard.as_chunks::<WORD>();
    for index in 0..words.len() {
        let word = u128::from_ne_bytes(sum_words[index]) ^ u128::from_ne_bytes(words[index]);
        sum_words[index] = word.to_ne_bytes();
    }
    for (sum, byte) in sum_rest.iter_mut().zip(rest) {
        *sum ^= byte;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(code: Code) -> Vec<Vec<u8>> {
        let byte = |role: usize, i: usize| ((i * 31 + role * 101) % 251) as u8;
        let mut row: Vec<Vec<u8>> =
            (0..code.data()).map(|role| (0..4096).map(|i| byte(role, i)).collect()).collect();
        let data = row.clone();
        let known: Vec<_> = data.iter().map(Vec::as_slice).enumerate().collect();
        code.derive(&known, &Vec::from_iter(code.data()..code.members()), |_, shard| {
            row.push(shard.to_vec())
        });
        row
    }

    #[test]
    fn any_tolerated_loss_is_rebuilt() {
        let parity = (2..=8).flat_map(|data| [1, 2].map(|checks| Code::Parity { data, checks }));
        for code in parity.chain([Code::Mirror { data: 2, copies: 2 }, Code::Mirror { data: 1, copies: 3 }]) {
            let row = row(code);
            for (first, second) in (0..code.members()).flat_map(|a| (0..code.members()).map(move |b| (a, b)))
            {
                let second = if code.tolerance() > 1 { second } else { first };
                let sources =
                    code.sources(first, |role| (role != first && role != second).then_some(0)).unwrap();
                let known: Vec<_> = sources.iter().map(|role| (*role, &row[*role][..])).collect();
                let mut rebuilt = Vec::new();
                code.derive(&known, &[first], |_, shard| rebuilt = shard.to_vec());
                assert_eq!(rebuilt, row[first], "{code:?} without {first} and {second}");
            }
        }
    }

    #[test]
    fn one_loss_too_many_has_no_sources() {
        assert_eq!(Code::Parity { data: 3, checks: 1 }.sources(0, |role| (role > 1).then_some(0)), None);
        assert_eq!(Code::Mirror { data: 2, copies: 2 }.sources(0, |role| (role % 2 == 1).then_some(0)), None);
    }

    /// Stored parity must mean the same to every later build.
    #[test]
    fn code_words_never_change() {
        let single = row(Code::Parity { data: 3, checks: 1 });
        assert!((0..4096).all(|i| single[3][i] == single[0][i] ^ single[1][i] ^ single[2][i]));
        let sums =
            [2, 3, 8].map(|data| crc_fast::crc32_iscsi(&row(Code::Parity { data, checks: 2 }).concat()));
        assert_eq!(sums, [2_767_724_939, 2_956_413_771, 97_173_232]);
    }
}
