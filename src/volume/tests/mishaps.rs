//! Mishaps.
