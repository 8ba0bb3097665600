//! What the commands of the cold tier report.

use serde::{Deserialize, Serialize};

report! {
    /// Part of a cold file that is being brought to the disks.
    pub struct RecallStatus {
        pub path: String,
        pub medium: String,
        pub done_bytes: u64,
        pub total_bytes: u64,
        pub readers: u64,
        /// How long until its first reader may go on, once that is confirmed.
        pub starts_in_seconds: Option<f64>,
    }

    pub struct DriveStatus {
        pub library: u32,
        pub number: u32,
        /// `idle`, `loading`, `busy`, `unloading` or `failed`.
        pub state: String,
        pub medium: Option<String>,
        pub failure: Option<String>,
        pub loads: u64,
    }

    pub struct Library {
        pub number: u32,
        /// `shelf`, or the file that describes it.
        pub source: String,
        /// Why it cannot be used.
        pub failure: Option<String>,
        pub media: Vec<MediumStatus>,
    }

    pub struct MediumStatus {
        pub name: String,
        /// `ok`, `offline` if it could not be reached when it was last tried, or `damaged` if it has bad files.
        pub state: String,
        /// Why it could not be reached.
        pub failure: Option<String>,
        pub files: u64,
        /// Those of its files that were found missing, unreadable or changed.
        pub bad_files: u64,
        pub live_bytes: u64,
        /// Of deleted files and older versions.
        pub reclaimable_bytes: u64,
        /// When it was last loaded.
        pub free_bytes: Option<u64>,
        /// For another site, the bytes of files that have come from it since mounting.
        pub received_bytes: Option<u64>,
    }

    /// What came of archiving, evicting, recalling, or work on a library.
    #[derive(Default)]
    pub struct Outcome {
        pub files: u64,
        pub bytes: u64,
        pub notes: Vec<String>,
        pub failures: Vec<String>,
    }
}
