//! NBD servers that a test can stop, slow down, and give another disk.

use crate::scratch::{Running, Scratch, eventually};

/// Serves `image` at the socket `NAME.sock`, through these filters.
pub fn serve_image(scratch: &Scratch, name: &str, filters: &str, image: &str, settings: &str) -> Running {
    scratch.sh(&format!("rm -f {name}.sock"));
    let server =
        scratch.start(&format!("nbdkit -f -U {name}.sock {filters} file {image} {settings} 2>/dev/null"));
    eventually("the server listened", || scratch.path(format!("{name}.sock")).exists());
    server
}

/// The address is relative, as a user would type it.
pub fn address(name: &str) -> String {
    format!("'nbd+unix:///?socket={name}.sock'")
}
