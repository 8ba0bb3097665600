//! Volumes and hosts that are full, and space that is set aside or given back.
