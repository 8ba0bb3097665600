//! An open file, in the terms that the scheduler works in.

use super::cache::{Source, Window};
use super::fetch;
use super::footprint::{accesses, unit_end, wanted_at};
use crate::array::{Health, ReadTrack, Work};
use crate::disk::DiskSet;
use crate::layout::CELL;
use crate::schedule::{Clip, DiskAccess, Fetch, Grid, Track};
use crate::sync::Lease;
use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone)]
pub struct StoredClip {
    pub source: Arc<Source>,
    pub health: Arc<Health>,
}

impl Clip for StoredClip {
    type Track = Box<dyn ReadTrack>;
    type Buffer = Arc<Window>;

    fn id(&self) -> u64 {
        self.source.ino.0
    }

    fn len(&self) -> u64 {
        self.source.len()
    }

    fn is_growing(&self) -> bool {
        // A file that is being recalled has new rows coming too, but its length is known.
        self.source.growth().is_some() && self.source.map.read().absent() == 0
    }

    fn matrix(&self) -> Option<(Grid, DiskSet)> {
        self.source.map.read().matrix.as_ref().map(|matrix| (matrix.grid, matrix.disks))
    }

    fn layout_version(&self) -> u64 {
        self.source.moves()
    }

    fn new_track(&self, as_stored: bool) -> Self::Track {
        ClipTrack::boxed(self, as_stored, None)
    }

    fn buffer_of(track: &Self::Track) -> Arc<Window> {
        let track: &dyn Any = &**track;
        track.downcast_ref::<ClipTrack>().expect("only this part makes tracks").window.clone()
    }
}

/// A file with one buffer.
pub struct ClipTrack {
    window: Arc<Window>,
    health: Arc<Health>,
    /// Its offsets are those of the extents, which for a matrix are not those of the file.
    as_stored: bool,
    /// Pays for the buffer, if no reservation does.
    _memory: Option<Lease>,
}

impl ClipTrack {
    pub fn boxed(clip: &StoredClip, as_stored: bool, memory: Option<Lease>) -> Box<dyn ReadTrack> {
        Box::new(Self {
            window: clip.source.window(0..0),
            health: clip.health.clone(),
            as_stored,
            _memory: memory,
        })
    }
}

impl ReadTrack for ClipTrack {}

impl Track for ClipTrack {
    type Work = Work;

    fn len(&self) -> u64 {
        self.window.source.len()
    }

    fn unit_end(&self, offset: u64) -> u64 {
        let map = self.window.source.map.read();
        let extent = map.from(offset).first().filter(|extent| extent.range.start <= offset);
        match (&map.matrix, extent.and_then(|extent| Some((extent, extent.run()?)))) {
            (Some(matrix), _) => (offset + 1).next_multiple_of(matrix.grid.element),
            (None, Some((extent, run))) => unit_end(run, offset).min(extent.range.end),
            (None, None) => (offset + 1).next_multiple_of(CELL),
        }
    }

    fn fetches(&self, range: Range<u64>) -> Vec<Fetch<Work>> {
        let map = self.window.source.map.read();
        let routing = self.health.routing();
        let segments =
            if self.as_stored { vec![(range.start, range.clone())] } else { map.segments(&range).collect() };
        let mut fetches = Vec::new();
        for (at, stored) in segments {
            for (part, run) in map.runs(&stored) {
                let due = |offset| {
                    if map.matrix.is_some() {
                        at
                    } else {
                        wanted_at(run, offset, range.start).max(part.start)
                    }
                };
                let planned = fetch::plan(&self.window, run, part.clone(), routing).into_iter();
                fetches.extend(planned.map(|fetch| Fetch { needed_at: due(fetch.needed_at), ..fetch }));
            }
        }
        fetches
    }

    fn accesses(&self, range: Range<u64>) -> Vec<DiskAccess> {
        let map = self.window.source.map.read();
        let mut found = Vec::new();
        for (at, stored) in map.segments(&range) {
            let own = map.runs(&stored).flat_map(|(part, run)| accesses(run, part));
            found
                .extend(own.map(|access| DiskAccess { offset: at + access.offset - stored.start, ..access }));
        }
        found
    }

    fn keep(&self, ranges: &[Range<u64>]) {
        let stored = || ranges.iter().filter(|range| !range.is_empty()).cloned().collect();
        self.window.keep(if self.as_stored { stored() } else { self.window.source.locate(ranges) });
    }
}
