//! Open files. A file's content is three layers: what is dirty, over what is in flight, over its extents.

use super::cold::Approach;
use super::dirty::{Batch, Dirty};
use super::write::is_backed;
use super::{Error, Result, Stat, Volume};
use crate::catalog::{Attrs, Catalog, Ino, NameError, Plot, Request, Timestamp};
use crate::disk::DiskSet;
use crate::layout::{Layout, span};
use crate::stream::{Caller, Lease, Reader, Recorder, Source, Stripe, Viewer};
use crate::units::{KIB, MIB, Rate};
use parking_lot::{Condvar, Mutex};
use rangemap::RangeSet;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenMode {
    pub read: bool,
    pub write: bool,
    pub truncate: bool,
    /// Reserve nothing, whatever the file's rate.
    pub bulk: bool,
}

impl OpenMode {
    pub const BULK: Self = Self { read: true, write: false, truncate: false, bulk: true };
}

pub struct OpenFile {
    pub source: Arc<Source>,
    pub state: Mutex<FileState>,
    /// Signalled when a flight lands or fails.
    pub landed: Condvar,
    /// Held while a recall is started, so that readers who come together share it.
    pub recalling: Mutex<()>,
}

/// Where the bytes of a flight come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// They exist nowhere else, so the flight waits for space as long as it must.
    Write,
    /// They are stored already, so the flight is dropped if there is no space.
    Copy,
}

/// On a full volume, overwrites have no room to be stored as short rows. They gather in memory, and are merged
/// into the rows that they change. Unless this is `Off`, all dirty bytes of the file are such overwrites.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Merging {
    Off,
    Gathering,
    /// The writer waits for memory, so some are being merged.
    Relieving,
    /// All are being merged, and no more are taken meanwhile.
    Draining,
}

impl Merging {
    pub fn is_due(self) -> bool {
        matches!(self, Self::Relieving | Self::Draining)
    }
}

/// A batch that is being stored. Flights land in the order in which they were cut.
pub struct Flight {
    pub batch: Arc<Batch>,
    /// What of it has not been truncated or punched away since.
    pub live: RangeSet<u64>,
    /// Space for it, until it has a place.
    pub promise: Lease,
    /// The single row that it is to become, if it is part of a matrix.
    pub stripe: Option<Stripe>,
    pub origin: Origin,
    /// Set if it is a region that is written again: whether it frees whole rows, and so may use the spare.
    pub replaces: Option<bool>,
    /// Held once the host under the images has refused it.
    pub refused: Option<Lease>,
    _counted: Lease,
}

pub struct FileState {
    pub handles: usize,
    pub writers: usize,
    pub dirty: Dirty,
    pub dirty_since: Option<Instant>,
    pub flights: VecDeque<Flight>,
    /// Flights that have landed.
    pub landings: u64,
    /// Counts the copies that found no space, and so left their bytes where they were.
    pub dropped_copies: u64,
    pub merging: Merging,
    /// Counts the times that `merging` went off.
    pub merges_ended: u64,
    /// Why flights cannot land at present.
    pub trouble: Option<Error>,
    /// The time of the last write, if the catalog does not have it yet.
    pub touched: Option<Timestamp>,
    /// When it was last written to, unless the writer has closed a descriptor since.
    pub writing_since: Option<Instant>,
    /// Counts changes to the content.
    pub version: u64,
    pub layout: Layout,
    /// A dirty stretch of this length is a whole row.
    pub row: u64,
    /// The length of a row while all disks have room. Overwrites are cut at its multiples, so that each
    /// changes a single row.
    pub grid: u64,
    /// The end of the last whole row that was launched.
    last_row_end: u64,
    pub plot: Option<Plot>,
    pub recording: Option<(Recorder, DiskSet)>,
    pub memory: Lease,
    pub promise: Lease,
    /// Counts its dirty stretches, for which the log keeps room.
    stretches: Lease,
    /// Space for what its recalls have yet to bring.
    pub staging: Lease,
}

impl FileState {
    pub fn is_clean(&self) -> bool {
        self.flights.is_empty() && self.dirty.bytes() == 0
    }

    /// Bytes of buffer that its unstored data holds.
    pub fn held(&self) -> u64 {
        self.dirty.memory() + self.flights.iter().map(|flight| flight.batch.memory()).sum::<u64>()
    }

    /// The parts of `range` that are newer than the extents.
    pub fn unstored(&self, range: &Range<u64>) -> RangeSet<u64> {
        let layers = self.flights.iter().map(|flight| &flight.live).chain([self.dirty.stretches()]);
        layers.flat_map(|layer| layer.overlapping(range)).cloned().collect()
    }

    /// Lays a write that the catalog has not heard of over `attrs`.
    pub fn overlay(&self, attrs: &mut Attrs) {
        if let Some(touched) = self.touched {
            (attrs.modified, attrs.changed, attrs.written, attrs.needs_probe) =
                (touched, touched, touched, true);
        }
    }

    /// Tells the catalog of the last write.
    pub fn fold(&mut self, ino: Ino, catalog: &mut Catalog) {
        catalog.update(ino, |attrs| self.overlay(attrs));
        self.touched = None;
    }
}

/// An open file. Dropping it closes it.
pub struct Handle {
    pub(super) volume: Arc<Volume>,
    pub(super) file: Arc<OpenFile>,
    pub(super) reader: Option<Reader>,
    pub(super) writes: bool,
    /// The rate of a recording that has yet to get its place.
    pub(super) awaited: Mutex<Option<Rate>>,
    /// If the file was cold when it was opened. An open file is never evicted.
    pub(super) cold: Option<Box<Approach>>,
    /// Bytes that it must still read to count as a use of the file.
    pub(super) until_used: AtomicU64,
}

impl Volume {
    pub fn open_file(self: &Arc<Self>, ino: Ino, mode: OpenMode, caller: &Caller) -> Result<Handle> {
        let mode = OpenMode { bulk: mode.bulk || self.scanners.include(caller), ..mode };
        let stated = self.stated_rate(&self.catalog.read(), ino).filter(|_| !mode.bulk);
        let recording = match mode.write {
            true => self.reserve_for_writing(
                ino,
                stated.map(|(rate, _)| rate),
                caller.viewer(stated.is_some()),
                Some(caller),
            )?,
            false => None,
        };
        // A probed rate belongs to the old content, so it is no reason to reserve for writing.
        let records = mode.truncate || mode.write && (stated.is_some() || self.is_matrix(ino));
        let plays = mode.read && !mode.bulk && !records;
        let rate = if plays { self.playing_rate(ino, caller)? } else { None };
        let mut handle = self.attach_handle(ino)?;
        self.prepare_for_cold(&mut handle, rate, !mode.bulk);
        // The clock of the phases ticks slowly while nobody plays.
        rate.inspect(|_| self.ticker.ring());
        handle.reader = Some(self.engine.open_reader(handle.file.source.clone(), rate, caller)?);
        if mode.truncate {
            self.truncate(&handle, 0, true)?;
        }
        if mode.write {
            self.begin_writing(&mut handle, recording);
        }
        Ok(handle)
    }

    /// Makes a file and opens it. If its folder gives it a rate that does not fit, nothing is made, or
    /// under `when_full=wait` its first write waits.
    pub fn create_file(
        self: &Arc<Self>,
        folder: Ino,
        name: Option<&[u8]>,
        attrs: Attrs,
        caller: &Caller,
    ) -> Result<(Stat, Handle)> {
        let rate = self.stated_rate(&self.catalog.read(), folder).map(|(rate, _)| rate);
        let rate = rate.filter(|_| !self.scanners.include(caller));
        let waits = self.engine.waits_when_full();
        let recording = self.reserve_for_writing(
            folder,
            rate,
            caller.viewer(rate.is_some()),
            (!waits).then_some(caller),
        )?;
        let stat = self.make(folder, name, attrs, None, caller)?;
        let mut handle = self.open_file(stat.ino, OpenMode::BULK, caller)?;
        *handle.awaited.get_mut() = rate.filter(|_| waits && recording.is_none());
        self.begin_writing(&mut handle, recording);
        Ok((stat, handle))
    }

    pub(super) fn reserve_for_writing(
        &self,
        ino: Ino,
        rate: Option<Rate>,
        viewer: Viewer,
        caller: Option<&Caller>,
    ) -> Result<Option<(Recorder, DiskSet)>> {
        self.require_writable()?;
        let is_recorded = self.find_open(ino).is_some_and(|file| file.state.lock().recording.is_some());
        let Some(rate) = rate.filter(|rate| rate.bits_per_second() > 0 && !is_recorded) else {
            return Ok(None);
        };
        let layout = self.layout_of(&self.catalog.read(), ino);
        let stripe = self.next_stripe(layout, DiskSet::default()).ok_or(Error::NoSpace)?;
        let recorder = self.engine.open_recorder(ino, &stripe, rate, viewer, caller)?;
        Ok(recorder.map(|recorder| (recorder, stripe.disks.into_iter().collect())))
    }

    /// The stripe on which a whole row would go now.
    pub(super) fn next_stripe(&self, layout: Layout, shunned: DiskSet) -> Option<Stripe> {
        let mut request = self.request_for(0..u64::MAX / 2, layout);
        request.shunned = request.shunned.union(shunned);
        self.space.lock().stripe(&request).map(|(shape, disks)| Stripe { shape, disks })
    }

    /// A request for room on whichever disks are well.
    pub(super) fn request_for(&self, range: Range<u64>, layout: Layout) -> Request {
        Request { range, layout, turn: 0, shunned: self.engine.health.shunned(), home: DiskSet::default() }
    }

    pub(super) fn begin_writing(&self, handle: &mut Handle, recording: Option<(Recorder, DiskSet)>) {
        let file = &handle.file;
        let mut catalog = self.catalog.write();
        let layout = self.layout_of(&catalog, file.source.ino);
        let mut state = file.state.lock();
        if file.source.map.read().stored() == 0 && state.is_clean() {
            catalog.update(file.source.ino, |attrs| attrs.layout = layout);
        }
        drop(catalog);
        (state.writers, handle.writes) = (state.writers + 1, true);
        if let Some(recording) = recording {
            recording.0.set_file(file.source.ino);
            state.recording = Some(recording);
        }
        self.aim(file, &mut state, layout);
    }

    /// Works out the rows that the file's next writes will fill.
    pub(super) fn aim(&self, file: &OpenFile, state: &mut FileState, layout: Layout) {
        let stripe = self.next_stripe(layout, state.off_limits());
        (state.layout, state.row) = (layout, stripe.as_ref().map_or(MIB, |stripe| stripe.shape.row));
        state.grid = self.space.lock().usual_shape(layout).map_or(state.row, |shape| shape.row);
        let grows = state.writers > 0 || file.source.map.read().absent() > 0;
        *file.source.growth.lock() = stripe.filter(|_| grows);
    }

    pub(super) fn find_open(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.files.lock().get(&ino).cloned()
    }

    /// A handle that neither reads nor writes yet.
    pub(super) fn attach_handle(self: &Arc<Self>, ino: Ino) -> Result<Handle> {
        let catalog = self.catalog.read();
        let inode = catalog.get(ino)?;
        let map = inode.map().ok_or(if inode.folder().is_some() {
            NameError::IsAFolder
        } else {
            NameError::Invalid
        })?;
        let mut files = self.files.lock();
        let file = files.entry(ino).or_insert_with(|| {
            Self::hold(inode);
            let source = self
                .engine
                .lingering_source(ino)
                .unwrap_or_else(|| Source::new(ino, map.clone(), inode.attrs.size));
            // Versions are counted anew from here.
            source.former.lock().take();
            let state = FileState {
                handles: 0,
                writers: 0,
                dirty: Dirty::default(),
                dirty_since: None,
                flights: VecDeque::new(),
                landings: 0,
                dropped_copies: 0,
                merging: Merging::Off,
                merges_ended: 0,
                trouble: None,
                touched: None,
                writing_since: None,
                version: 0,
                layout: inode.attrs.layout,
                row: MIB,
                grid: MIB,
                last_row_end: 0,
                plot: None,
                recording: None,
                memory: self.engine.slack_memory.lease(0),
                promise: self.promised.lease(0),
                stretches: self.writeback.stretches.lease(0),
                staging: self.promised.lease(0),
            };
            Arc::new(OpenFile {
                source,
                state: state.into(),
                landed: Condvar::new(),
                recalling: Mutex::default(),
            })
        });
        file.state.lock().handles += 1;
        Ok(Handle {
            volume: self.clone(),
            file: file.clone(),
            reader: None,
            writes: false,
            awaited: Mutex::default(),
            cold: None,
            until_used: u64::MAX.into(),
        })
    }

    /// Gives up what a file holds only for writing once it is stored, and the file itself once it is closed too.
    pub(super) fn retire(&self, file: &Arc<OpenFile>) {
        let ino = file.source.ino;
        let mut files = self.files.lock();
        let mut state = file.state.lock();
        if state.writers > 0 || !state.is_clean() {
            return;
        }
        if file.source.map.read().absent() == 0 {
            *file.source.growth.lock() = None;
        }
        state.staging.set(0);
        let recording = state.recording.take();
        let is_done = state.handles == 0 && files.get(&ino).is_some_and(|listed| Arc::ptr_eq(listed, file));
        if is_done {
            self.space.lock().release_plot(state.plot.take());
            files.remove(&ino);
        }
        drop((state, files, recording));
        if is_done {
            self.forget(ino, 1);
        }
    }

    /// The most space that storing these bytes can take, in as many separate stretches.
    pub(super) fn worst_space(&self, bytes: u64, stretches: usize) -> u64 {
        (bytes + bytes / 64 + 12 * KIB * stretches as u64) * (self.redundancy.tolerance() as u64 + 1)
    }

    /// Brings the file's leases in line with what it holds.
    pub(super) fn account(&self, state: &mut FileState) {
        let reserved = state.recording.as_ref().map_or(0, |(recorder, _)| recorder.memory());
        state.memory.set(state.held().saturating_sub(reserved));
        state.stretches.set(state.dirty.stretches().len() as u64);
        if state.dirty.bytes() == 0 {
            state.dirty_since = None;
            state.stop_merging();
        }
        let needs_space = state.merging == Merging::Off;
        state.promise.set(if needs_space { self.space_for_dirty(state) } else { 0 });
    }

    /// Sends a batch on its way. The flight can be adjusted for as long as the file stays locked.
    pub(super) fn launch<'a>(
        &self,
        file: &Arc<OpenFile>,
        state: &'a mut FileState,
        batch: Batch,
        origin: Origin,
    ) -> &'a mut Flight {
        state.flights.push_back(Flight {
            live: RangeSet::from_iter([batch.range.clone()]),
            promise: self.promised.lease(self.worst_space(span(&batch.range), 1)),
            batch: batch.into(),
            stripe: None,
            origin,
            replaces: None,
            refused: None,
            _counted: self.writeback.flights.lease(1),
        });
        self.account(state);
        self.writeback.attend(file);
        state.flights.back_mut().expect("it was just added")
    }

    /// Sends the whole rows of the dirty stretch that ends at or after `end` on their way.
    pub(super) fn launch_rows(&self, file: &Arc<OpenFile>, state: &mut FileState, end: u64) {
        while let Some(row) = state.whole_row(&file.source, end) {
            let batch = state.dirty.cut(row.clone());
            // What is left is new, unless something older lies elsewhere, such as a patched header.
            if state.dirty.stretches().iter().all(|rest| rest.start == row.end) {
                state.dirty_since = state.dirty_since.map(|_| Instant::now());
            }
            state.last_row_end = row.end;
            self.launch(file, state, batch, Origin::Write);
        }
        self.account(state);
    }

    /// Sends everything dirty on its way, or has it merged.
    pub(super) fn launch_all(&self, file: &Arc<OpenFile>, state: &mut FileState) {
        if state.merging != Merging::Off {
            state.merging = Merging::Draining;
            return self.writeback.compaction.ask_for_merge(file.source.ino);
        }
        for mut rest in state.dirty.stretches().clone() {
            while !rest.is_empty() {
                let mut end = rest.end;
                if is_overwritten(&file.source, rest.start) {
                    end = end.min((rest.start + 1).next_multiple_of(state.grid));
                }
                let batch = state.dirty.cut(rest.start..end);
                self.launch(file, state, batch, Origin::Write);
                rest.start = end;
            }
        }
    }

    /// Sends the overwrites that the file has gathered on their way as they are.
    pub(super) fn end_merging(&self, file: &Arc<OpenFile>, state: &mut FileState) {
        state.stop_merging();
        self.launch_all(file, state);
        file.landed.notify_all();
    }
}

/// Whether a writer's byte at `offset` takes the place of a stored or reserved one. A recall cuts its own rows.
fn is_overwritten(source: &Source, offset: u64) -> bool {
    let map = source.map.read();
    map.absent() == 0 && is_backed(&map, &(offset..offset + 1))
}

impl FileState {
    /// The first row that can be launched from the dirty stretch that ends at or after `end`.
    fn whole_row(&self, source: &Source, end: u64) -> Option<Range<u64>> {
        let stretch = self.dirty.stretches().get(&(end - 1)).filter(|stretch| span(stretch) >= self.row)?;
        let mut start = stretch.start;
        if start != self.last_row_end && is_overwritten(source, start) {
            start = start.next_multiple_of(self.grid);
        }
        let row = start..start + self.row;
        if row.end > stretch.end {
            return None;
        }
        // A row with no promise can go only to the space that `fallocate` holds for it, and only once.
        let has_space = self.merging == Merging::Off
            || source.map.read().runs(&row).next().is_none()
                && !self.flights.iter().any(|flight| flight.live.overlaps(&row));
        has_space.then_some(row)
    }

    fn stop_merging(&mut self) {
        if self.merging != Merging::Off {
            self.merging = Merging::Off;
            self.merges_ended += 1;
        }
    }

    /// A recorder's rows keep to the disks on which its time is booked.
    pub fn off_limits(&self) -> DiskSet {
        self.recording.as_ref().map_or(DiskSet::default(), |(_, booked)| DiskSet(!booked.0))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let (volume, file) = (&self.volume, &self.file);
        (self.reader, self.cold) = (None, None);
        if *self.until_used.get_mut() == 0 {
            volume.note_used(file.source.ino);
        }
        let mut state = file.state.lock();
        state.handles -= 1;
        if self.writes {
            state.writers -= 1;
            volume.launch_all(file, &mut state);
            if state.writers == 0 {
                state.writing_since = None;
            }
        }
        drop(state);
        volume.retire(file);
        if self.writes {
            volume.chores.note_written(file.source.ino);
        }
    }
}
