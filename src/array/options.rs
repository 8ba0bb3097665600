//! The mount options that say how long a disk is waited for, and whose claim on it may be broken.

use crate::schedule::DiskTimeouts;
use crate::units::parse_duration;
use anyhow::{Result, ensure};
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct DiskOptions {
    /// How long writes wait for a disk that does not answer, if redundancy can stand in for it.
    pub write_timeout: Duration,
    /// The same for a disk that is gone.
    pub gone_timeout: Duration,
    /// How long one command may take before its disk counts as failed.
    pub disk_timeout: Duration,
    /// How long programs wait when more disks are gone than redundancy covers.
    pub outage_wait: Duration,
    /// Break the claim of a writer that is not known to have ended.
    pub take_over: bool,
    /// Whether the volume goes on when its disks come back after `outage_wait`. Offline commands give up.
    pub resumes: bool,
}

impl Default for DiskOptions {
    fn default() -> Self {
        Self {
            // The kernel's own limit for a SCSI command. A disk spins up in less.
            write_timeout: Duration::from_secs(30),
            // A bus reset or a restarted server is over by then, and a disk that takes longer catches up.
            gone_timeout: Duration::from_secs(3),
            // A desktop drive retries a bad sector for up to two minutes.
            disk_timeout: Duration::from_secs(180),
            // Long enough for an enclosure or a storage node to restart.
            outage_wait: Duration::from_secs(180),
            take_over: false,
            resumes: true,
        }
    }
}

impl DiskOptions {
    /// For `check` and `extract`, which go on without a disk that has been gone for a few seconds.
    pub fn offline() -> Self {
        Self { outage_wait: Duration::from_secs(10), resumes: false, ..Self::default() }
    }

    /// How long an outage is waited out while the volume starts or closes, when nobody is there to mend it.
    pub fn unattended_wait(&self) -> Duration {
        self.outage_wait.min(self.write_timeout)
    }

    pub fn timeouts(&self) -> DiskTimeouts {
        DiskTimeouts {
            write_timeout: self.write_timeout.as_secs_f64(),
            gone_timeout: self.gone_timeout.as_secs_f64(),
            disk_timeout: self.disk_timeout.as_secs_f64(),
            outage_wait: self.outage_wait.as_secs_f64(),
        }
    }

    /// Takes one mount option. Returns false if it is not one of these.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<bool> {
        match (name, value) {
            ("write_timeout", Some(time)) => self.write_timeout = time_limit(time)?,
            ("disk_timeout", Some(time)) => self.disk_timeout = time_limit(time)?,
            ("outage_wait", Some(time)) => self.outage_wait = time_limit(time)?,
            ("take_over", None) => self.take_over = true,
            _ => return Ok(false),
        }
        Ok(true)
    }
}

fn time_limit(text: &str) -> Result<Duration> {
    let limit = parse_duration(text)?;
    let allowed = Duration::from_millis(100)..=Duration::from_secs(24 * 3600);
    ensure!(allowed.contains(&limit), "write a time between 100ms and 24h");
    Ok(limit)
}
