//! Shelves and media that die, rot, go offline or are given up.
