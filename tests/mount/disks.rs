//! Disks that are pulled, paused, swapped or mounted twice.
