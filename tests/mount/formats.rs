//! Stored images.
