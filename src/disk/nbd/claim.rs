//! Keeps two machines from writing to one export. The writer renews a claim in a block of its own; another
//! who sees that block change stays away, and a writer who finds another's claim there writes no more.

use crate::disk::BLOCK;
use crate::units::{KIB, show_name};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Just behind the first superblock.
pub const POSITION: u64 = 64 * KIB;
pub const RENEW_EVERY: Duration = Duration::from_secs(2);
/// A claim that was renewed this recently is written under without another look.
pub const TRUSTED: Duration = Duration::from_secs(4);
/// A claim that has not changed for this long belongs to a writer that is gone.
pub const LAPSED: Duration = Duration::from_secs(8);
/// Of two who claim together, the earlier sees the later's block after this long.
pub const SETTLED: Duration = Duration::from_millis(500);
const MAGIC: &[u8] = b"REELHOLD";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// Random.
    pub token: u64,
    pub renewals: u64,
    pub is_held: bool,
    host: String,
}

impl Claim {
    pub fn new() -> Self {
        let host = nix::sys::utsname::uname()
            .map(|system| system.nodename().to_string_lossy().into())
            .unwrap_or_default();
        Self { token: uuid::Uuid::new_v4().as_u64_pair().1, renewals: 0, is_held: true, host }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut block = postcard::to_extend(self, MAGIC.to_vec()).expect("a claim is plain data");
        block.resize(BLOCK as usize, 0);
        block
    }

    pub fn decode(block: &[u8]) -> Option<Self> {
        postcard::from_bytes(block.strip_prefix(MAGIC)?).ok()
    }

    pub fn holder(&self) -> String {
        show_name(self.host.as_bytes())
    }
}
