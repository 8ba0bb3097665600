//! The package, used through mkfs, mount, umount and fsck. It is installed over a private copy of the system.

use crate::scratch::{FAST, Scratch};

#[test]
fn the_package_installs_and_serves_the_system_s_own_tools() {
    let scratch = Scratch::empty();
    scratch.sh("truncate -s 64M d{0..2}.img");
    let [a, b, c] = ["d0.img", "d1.img", "d2.img"].map(|image| scratch.attach_loop(image));
    let (label, programs) = (
        format!("films{}", std::process::id()),
        std::path::Path::new(env!("CARGO_BIN_EXE_reelfs")).parent().unwrap(),
    );
    let package = scratch.sh(&format!(
        "CARGO_TARGET_DIR=$PWD {}/tools/package {}",
        env!("CARGO_MANIFEST_DIR"),
        programs.display()
    ));
    scratch.put("script", format!(r#"
        trap 'echo "failed: $BASH_COMMAND"; umount -l m' ERR
        mkdir layers m; mount -t tmpfs layers layers
        for top in usr etc var/lib/dpkg; do
            mkdir -p layers/$top/{{upper,work}}
            mount -t overlay overlay -o lowerdir=/$top,upperdir=layers/$top/upper,workdir=layers/$top/work /$top
        done
        PATH=/usr/sbin:/usr/bin:/sbin:/bin
        dpkg --no-triggers --path-include='/usr/share/*' --log=dpkg.log -i {package}
        zgrep -q when_full /usr/share/man/man8/mount.reelfs.8.gz
        grep -q scrub /usr/share/bash-completion/completions/reelfs
        mkfs -t reelfs -L {label} {FAST} {a} {b} {c}
        mount -t reelfs {b} m; echo kept >m/file; umount m
        fsck -t reelfs {c} | grep -q 'all is whole'; fsck -t reelfs -a {c}
        eval "$(reelfs identify {a})"
        for source in label={label} uuid=$ID_FS_UUID; do
            echo "$source $PWD/m reelfs ro,noatime,nofail,allow_other,x-systemd.automount,x-systemd.device-timeout=5 0 2" >/etc/fstab
            mount -a; mount -a
            [[ $(cat m/file) = kept ]]; findmnt -no OPTIONS m | grep -q '^ro,.*allow_other'; umount m
        done
        # As udev would, by the package's rule.
        mkdir dev; cp -a /dev/{{null,fuse,urandom}} {a} {b} {c} dev; mkdir -p dev/disk/by-label; ln -s {a} dev/disk/by-label/$ID_FS_LABEL_ENC
        mount -t tmpfs dev layers/usr/work; cp -a dev/. layers/usr/work; mount --bind layers/usr/work /dev
        echo "LABEL={label} $PWD/m reelfs defaults 0 0" >/etc/fstab
        mount m; mount -o remount,ro m; findmnt -no OPTIONS m | grep -q ^ro; umount m
        mount -t reelfs -o noscan {a} m 2>said || true; grep -q 'is missing' said
        dpkg --no-triggers --log=dpkg.log -r reelfs; [[ ! -e /sbin/mount.reelfs ]]
    "#).as_bytes());
    scratch.sh("unshare --mount bash -eu script");
}

#[test]
fn cargo_install_finds_the_package_at_a_git_url() {
    let scratch = Scratch::empty();
    let (cargo, tree) = (env!("CARGO"), env!("CARGO_MANIFEST_DIR"));
    scratch.sh(&format!(
        "git init -q --bare repository; export GIT_DIR=$PWD/repository GIT_WORK_TREE='{tree}'; git add -A
        git -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false commit -qm 'The working tree'"
    ));
    // With no crates to be had, cargo stops once it has chosen the package and read its lock file.
    let no_crates = "[source.crates-io]\nreplace-with = 'none'\n[source.none]\ndirectory = 'crates'\n";
    scratch.sh("mkdir home crates");
    scratch.put("home/config.toml", no_crates.as_bytes());
    let said = scratch.sh(&format!(
        "CARGO_HOME=$PWD/home '{cargo}' install --locked --git file://$PWD/repository 2>&1 || true"
    ));
    assert!(said.contains("Installing reelfs v") && !said.contains("no Cargo.lock"), "{said}");
}
