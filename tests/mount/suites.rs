//! Others' test suites. `REELFS_FSX_OPERATIONS` makes the run of fsx longer.

use crate::scratch::{FAST, Scratch};

#[test]
fn pjdfstest_finds_no_failure() {
    let scratch = Scratch::with(&format!("--size 256M {FAST} d{{0..3}}.img"), "dev,suid");
    scratch.put("suite.toml", include_bytes!("pjdfstest.toml"));
    let run = |pattern: &str| {
        scratch.sh(&format!(
            "PATH=$PWD:$PATH pjdfstest -c suite.toml -p $PWD/m -s $PWD {pattern} | grep -v ' ok$'"
        ))
    };
    let summary = run("");
    assert!(summary.contains(" 0 failed, 14 skipped, 384 passed"), "{summary}");
    // The tests that remount run apart, since others leave files open, and with no helper for mount(8).
    scratch.sh("sed -i 's/allow_remount = false/allow_remount = true/' suite.toml; echo 'exec /bin/mount -i \"$@\"' | sed '1i#!/bin/sh' >mount; chmod +x mount");
    let summary = run("erofs");
    assert!(summary.contains(" 0 failed, 0 skipped, 13 passed"), "{summary}");
}

#[test]
fn fsx_finds_no_wrong_byte() {
    let scratch = Scratch::new();
    scratch.put("suite.toml", include_bytes!("fsx.toml"));
    let said = scratch.sh("fsx -f suite.toml -S 1 -N ${REELFS_FSX_OPERATIONS:-10000} m/file; reelfs unmount m; reelfs check d?.img");
    assert!(said.contains("A-OK"), "{said}");
}
