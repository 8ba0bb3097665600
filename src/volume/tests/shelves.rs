//! Shelves that die or rot under a volume on model disks.
