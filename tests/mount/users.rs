//! Users other than root.

use crate::site::{FAST, Site};

const NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";

#[test]
fn a_second_user_is_held_to_the_modes_and_kept_from_the_admin_socket() {
    let site = Site::new();
    site.sh("echo open >m/open; echo shut >m/shut; chmod 644 m/open; chmod 600 m/shut; cp $(which reelfs) .");
    assert_eq!(site.sh(&format!("{NOBODY} cat m/open m/.reelfs/bulk/open")), "open\nopen");
    for denied in
        ["cat m/shut", "cat m/.reelfs/bulk/shut", "touch m/new", "setfattr -n user.reelfs.rate -v 1M m/open"]
    {
        site.fails(&format!("{NOBODY} {denied}"), 1, "Permission denied");
    }
    site.fails(&format!("{NOBODY} ./reelfs unmount m"), 1, "only root and the user who mounted");
}

#[test]
fn an_ordinary_user_formats_mounts_and_unmounts() {
    let site = Site::empty();
    let session = format!(
        "cd home; trap 'fusermount3 -quz m || true' EXIT; ./mkfs-reelfs --size 256M {FAST} d0.img d1.img; ./reelfs mount d?.img m
        cp reelfs m/; ./reelfs status m; ./reelfs unmount m; ./reelfs mount d?.img m; cmp reelfs m/reelfs; ./reelfs unmount m"
    );
    site.put("session", session.as_bytes());
    site.sh("mkdir home dev; cp $(which reelfs mkfs-reelfs) home; chown nobody home");
    // Distributions open /dev/fuse to all, and containers may not; so the test has a node of its own.
    let private = "mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse";
    assert!(
        site.sh(&format!("unshare -m bash -ec '{private}; {NOBODY} bash -e session'")).contains("is healthy")
    );
}
