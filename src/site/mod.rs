//! Other sites, over HTTP: what goes over the wire, and both ends of it.
//!
//! A published tree is plain HTTP with ranges. An edge asks for the same ranges in *blocks*, each followed by
//! its CRC-32C, and names the version that it wants with `If-Match`.

mod client;
mod server;
mod transfer;

#[cfg(any(test, fuzzing))]
pub use client::read_tree;
pub use client::{Site, SiteConfig};
pub use server::{Asked, Listener, Reply, refusal};
pub use transfer::Transfer;

use crate::units::{MIB, show_path};
use anyhow::{Context, Result, ensure};
use std::path::Path;

/// Answers with a line of JSON for each file, and then an empty line.
pub const TREE: &str = "/.reelfs/tree";
pub const BLOCKS: &str = "application/vnd.reelfs.blocks";
/// Blocks end at multiples of this, and at the end of the range.
pub const BLOCK: u64 = MIB;

#[expect(
    deprecated,
    reason = "it lacks post-quantum key exchange, but builds in seconds with only a C compiler"
)]
fn cryptography() -> std::sync::Arc<tokio_rustls::rustls::crypto::CryptoProvider> {
    tokio_rustls::rustls::crypto::ring::default_provider().into()
}

pub fn read_token(path: &Path) -> Result<String> {
    let text =
        crate::text::read(path).with_context(|| format!("cannot read the token in {}", show_path(path)))?;
    let token = text.trim();
    ensure!(
        (16..=512).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "the token in {} must be one word of 16 to 512 characters; `uuidgen` makes one",
        show_path(path)
    );
    Ok(token.into())
}
