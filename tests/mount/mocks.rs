//! NBD servers that a test can stop, slow down, and give another disk.

use crate::site::{Running, Site, eventually};

/// Serves `image` at the socket `NAME.sock`, through these filters.
pub fn serve_image(site: &Site, name: &str, filters: &str, image: &str, settings: &str) -> Running {
    site.sh(&format!("rm -f {name}.sock"));
    let server =
        site.start(&format!("nbdkit -f -U {name}.sock {filters} file {image} {settings} 2>/dev/null"));
    eventually("the server listened", || site.path(format!("{name}.sock")).exists());
    server
}

/// The address is relative, as a user would type it.
pub fn address(name: &str) -> String {
    format!("'nbd+unix:///?socket={name}.sock'")
}
