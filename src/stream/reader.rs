//! A handle that reads: how it gets a seat, and how one read waits for its data.

use super::admission::{Applicant, Claim, Denied, Wish};
use super::cache::{Source, Window};
use super::seats::Seat;
use super::wait::{Caller, Halt, POLL, Viewer};
use super::{Engine, Lease, fetch};
use crate::catalog::Ino;
use crate::layout::{Run, span};
use crate::schedule::{Owner, Seconds, Start};
use crate::units::{MIB, Rate};
use parking_lot::Mutex;
use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// VLC holds a clip open up to seven times.
const MOST_GUESTS: usize = 7;
/// How often a handle with no seat asks for one.
const ASK_EVERY: Seconds = 0.5;

pub struct Reader {
    engine: Arc<Engine>,
    source: Arc<Source>,
    handle: u64,
    viewer: Viewer,
    rate: Option<Rate>,
    place: Mutex<Place>,
}

#[derive(Default)]
struct Place {
    seat: Option<Arc<Seat>>,
    /// The seat of the viewer's other handle on this clip, and our token as its guest.
    host: Option<(Arc<Seat>, Arc<()>)>,
    /// The seat that it had to part with, until it has another.
    displaced: Option<Arc<Seat>>,
    last_end: u64,
    ask_at: Seconds,
}

impl Engine {
    /// Opens a file for reading, with a reservation if it has a rate.
    pub fn open_reader(
        self: &Arc<Self>,
        source: Arc<Source>,
        rate: Option<Rate>,
        caller: &Caller,
    ) -> Result<Reader, Denied> {
        let (handle, mut place) = (self.next_handle(), Place::default());
        let viewer = caller.viewer(rate.is_some());
        if let Some(rate) = rate {
            let is_on_air = self.is_on_air(&source);
            if is_on_air {
                caller.require_patience()?;
            }
            self.await_release(source.ino, rate, viewer, caller)?;
            let seats = self.seats.lock();
            let own: Vec<_> = seats
                .playing(source.ino, rate)
                .filter(|seat| seat.usage.lock().viewer == viewer)
                .cloned()
                .collect();
            if let Some(seat) = seats.left_by(viewer, source.ino, rate) {
                seat.usage.lock().hand_to(handle, viewer, self.now());
                place.seat = Some(seat);
            } else if let ([only], false) = (&own[..], is_on_air) {
                // A process with two seats on one clip is a server, and each of its handles a viewer.
                let token = only.usage.lock().guests.clone();
                place.host = (Arc::strong_count(&token) <= MOST_GUESTS + 1).then(|| (only.clone(), token));
            }
            drop(seats);
            if place.seat.is_none() && place.host.is_none() {
                place.seat = self.seat_or_wait(
                    &Applicant {
                        handle,
                        viewer,
                        ino: source.ino,
                        rate,
                        wish: Wish::Play { source: &source, from: 0, claim: Claim::New },
                    },
                    caller,
                )?;
            }
        }
        let phase = place.seat.as_ref().filter(|seat| seat.is_in_phase()).map(|seat| seat.stream);
        let reader = Reader { engine: self.clone(), source, handle, viewer, rate, place: place.into() };
        phase.map_or(Ok(()), |stream| self.await_phase(stream, caller))?;
        Ok(reader)
    }

    /// A viewer's next open can overtake the release of its last handle, whose seat it should get.
    fn await_release(&self, ino: Ino, rate: Rate, viewer: Viewer, caller: &Caller) -> Result<(), Halt> {
        let arrived = self.now();
        let is_closing = |seat: &Arc<Seat>| {
            let usage = seat.usage.lock();
            usage.viewer == viewer && usage.closed.is_none() && usage.was_leaving(arrived, self.now())
        };
        while self.seats.lock().playing(ino, rate).any(is_closing) {
            caller.go_on()?;
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }
}

impl Reader {
    /// The kernel has flushed a descriptor, which is most often its last.
    pub fn note_flush(&self) {
        if let Some(seat) = &self.place.lock().seat {
            seat.usage.lock().flushed_at = Some(self.engine.now());
        }
    }

    /// It is waiting for something else, and has not lost interest.
    pub fn keep_seat(&self) {
        self.place.lock().seat.iter().for_each(|seat| seat.usage.lock().last_use = self.engine.now());
    }

    /// The most that should be read at once. A phase's buffer holds only a few rounds.
    pub fn longest_read(&self) -> u64 {
        let element = self.rate.and_then(|_| Some(self.source.map.read().matrix.as_ref()?.grid.element));
        let step = || Some(self.place.lock().seat.as_ref()?.step).filter(|step| *step < MIB);
        element.or_else(step).unwrap_or(u64::MAX)
    }

    /// Announces a read of `range`, which is not empty, and waits out any start that it causes.
    pub fn begin<'a>(&'a self, range: Range<u64>, caller: &'a Caller) -> Result<Reading<'a>, Halt> {
        let mut reading =
            Reading { reader: self, caller, range, seat: None, seen: 0, stalled: false.into(), errand: None };
        // A reader that must part with one seat gets another, which was chosen for this very read.
        for _ in 0..2 {
            reading.seat = self.seat_for(&reading.range);
            match reading.start()? {
                Start::Apart => self.give_up(reading.seat.take()),
                Start::Aside => return Ok(Reading { seat: None, ..reading }),
                Start::Playing { .. } | Start::Waiting(_) => break,
            }
        }
        Ok(reading)
    }

    fn give_up(&self, seat: Option<Arc<Seat>>) {
        let mut place = self.place.lock();
        if let Some(seat) = seat.filter(|seat| seat.usage.lock().holder == Some(self.handle)) {
            self.engine.unseat(&mut self.engine.seats.lock(), seat.stream);
            (place.displaced, place.ask_at) = (Some(seat), 0.0);
        }
    }

    /// Keeps up with a seat that has been taken away, or changed for another.
    fn follow_seat(&self, place: &mut Place) {
        if place.seat.take_if(|seat| seat.usage.lock().holder != Some(self.handle)).is_some() {
            place.seat = self.engine.seats.lock().of_handle(self.handle);
        }
    }

    fn seat_for(&self, range: &Range<u64>) -> Option<Arc<Seat>> {
        let (engine, now) = (&self.engine, self.engine.now());
        let mut place = self.place.lock();
        let follows_on = range.start == std::mem::replace(&mut place.last_end, range.end) && range.start > 0;
        self.follow_seat(&mut place);
        let is_reserved = place.seat.as_ref().is_some_and(|seat| seat.is_reserved());
        if let Some(rate) = self.rate.filter(|_| !is_reserved && now >= place.ask_at) {
            place.ask_at = now + ASK_EVERY;
            let claim = if place.displaced.is_some() { Claim::Displaced } else { Claim::New };
            let wish = Wish::Play { source: &self.source, from: range.start, claim };
            let applicant =
                Applicant { handle: self.handle, viewer: self.viewer, ino: self.source.ino, rate, wish };
            let taken_over =
                place.host.as_ref().map(|(seat, _)| seat).filter(|seat| self.take_over(seat)).cloned();
            if let Some(seat) = taken_over.or_else(|| engine.try_seat(&applicant)) {
                place.displaced.take().inspect(|old| seat.usage.lock().inherit(&old.usage.lock()));
                place.seat.replace(seat).inspect(|old| engine.leave(old, self.handle));
                place.host = None;
            }
        }
        if place.seat.is_none() && follows_on {
            place.seat = engine.prefetch_seat(&self.source, self.handle, self.viewer, self.rate);
        }
        place.seat.clone()
    }

    /// A guest takes its host's seat if the host has closed, or has never read.
    fn take_over(&self, seat: &Seat) -> bool {
        let seats = self.engine.seats.lock();
        let mut usage = seat.usage.lock();
        let free = seats.holds(seat) && usage.is_unused();
        if free {
            usage.hand_to(self.handle, self.viewer, self.engine.now());
        }
        free
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut place = self.place.lock();
        self.follow_seat(&mut place);
        if let Some(seat) = place.seat.take() {
            self.engine.leave(&seat, self.handle);
        }
    }
}

/// One read in progress. Its caller looks for the data in memory, and asks it to wait for what is not.
pub struct Reading<'a> {
    reader: &'a Reader,
    caller: &'a Caller,
    range: Range<u64>,
    seat: Option<Arc<Seat>>,
    /// The window's count of changes before the caller last looked.
    seen: u64,
    stalled: Cell<bool>,
    /// A fetch of just the missing blocks, for when prefetch does not bring them.
    errand: Option<Errand>,
}

struct Errand {
    window: Arc<Window>,
    asked: Vec<(Arc<Run>, Range<u64>)>,
    seen: (u64, usize),
    _memory: Lease,
}

impl Reading<'_> {
    /// Returns once the read may go ahead, with what the scheduler said of it.
    fn start(&mut self) -> Result<Start, Halt> {
        let unreported = Start::Playing { report_after: 0 };
        let Some((seat, window)) = self.seat.as_ref().and_then(|seat| Some((seat, seat.window()?))) else {
            return Ok(unreported);
        };
        let (engine, range) = (&self.reader.engine, &self.range);
        loop {
            self.seen = window.progress().0;
            let mut usage = seat.usage.lock();
            usage.note_use(0, range.end, engine.now());
            if range.end <= usage.report_after && range.start + 2 * seat.step >= usage.report_after {
                return Ok(unreported);
            }
            usage.report_after = 0;
            drop(usage);
            match engine.schedule(|scheduler, now| scheduler.handle_read(seat.stream, range.clone(), now)) {
                Start::Waiting(until) => {
                    self.caller.go_on()?;
                    let left =
                        until.map_or(POLL, |until| Duration::from_secs_f64((until - engine.now()).max(0.0)));
                    window.wait(self.seen, left.min(POLL));
                    if left > POLL && seat.is_in_phase() {
                        self.caller.excuse_wait();
                    }
                }
                Start::Playing { report_after } => {
                    seat.usage.lock().report_after = report_after;
                    return Ok(Start::Playing { report_after });
                }
                other => return Ok(other),
            }
        }
    }

    fn count_stall(&self, seat: &Seat) {
        if !self.stalled.replace(true) {
            self.reader.engine.seats.lock().stalls += 1;
            seat.usage.lock().stalls += 1;
        }
    }

    /// The read has to wait for a library, which is a stall if it was within the promise.
    pub fn note_absent(&self) {
        let is_promised = |seat: &&Arc<Seat>| {
            self.reader
                .engine
                .schedule(|scheduler, now| scheduler.outlook(seat.stream, self.range.end, now).1)
        };
        self.seat.iter().filter(is_promised).for_each(|seat| self.count_stall(seat));
    }

    /// Waits a while for `missing`, which is not empty. Returns false if it cannot be read.
    pub fn wait_for(&mut self, missing: &[(Arc<Run>, Range<u64>)]) -> Result<bool, Halt> {
        self.caller.go_on()?;
        let engine = &self.reader.engine;
        if engine.health.is_out_of_reach(missing) {
            return Err(Halt::TimedOut);
        }
        if let Some((seat, window)) =
            self.seat.as_ref().filter(|_| self.errand.is_none()).and_then(|seat| Some((seat, seat.window()?)))
        {
            let (expected, promised) =
                engine.schedule(|scheduler, now| scheduler.outlook(seat.stream, self.range.end, now));
            let changed = window.progress().0 != self.seen;
            if promised && !changed {
                self.count_stall(seat);
            }
            if expected || changed {
                window.wait(self.seen, POLL);
                self.seen = window.progress().0;
                seat.usage.lock().note_use(0, self.range.end, engine.now());
                return Ok(true);
            }
        }
        let was_asked = |errand: &Errand| {
            let covers = |(run, range): &(Arc<Run>, Range<u64>), (wanted, part): &(Arc<Run>, Range<u64>)| {
                run.id == wanted.id && range.start <= part.start && part.end <= range.end
            };
            missing.iter().all(|part| errand.asked.iter().any(|asked| covers(asked, part)))
        };
        match self.errand.as_mut().filter(|errand| was_asked(errand)) {
            // Its fetches had all ended before the caller looked.
            Some(errand) if errand.seen.1 == 0 => return Ok(false),
            Some(errand) => {
                errand.window.wait(errand.seen.0, POLL);
                errand.seen = errand.window.progress();
            }
            None => self.send_errand(),
        }
        Ok(true)
    }

    /// Fetches all of the range that is not in memory, and holds all that is.
    fn send_errand(&mut self) {
        let Reader { engine, source, .. } = self.reader;
        self.errand = None;
        let Some(memory) =
            engine.slack_memory.lease_within(span(&self.range), engine.slack_limit() + 8 * MIB)
        else {
            return std::thread::sleep(POLL / 10);
        };
        let asked: Vec<_> = {
            let map = source.map.read();
            map.segments(&self.range)
                .flat_map(|(_, stored)| {
                    Vec::from_iter(map.runs(&stored).map(|(part, run)| (run.clone(), part)))
                })
                .collect()
        };
        let (window, outlook) = (source.window(self.range.clone()), engine.health.outlook());
        let fetches: Vec<_> =
            asked.iter().flat_map(|(run, part)| fetch::plan(&window, run, part.clone(), outlook)).collect();
        engine.schedule(|scheduler, _| {
            fetches.into_iter().for_each(|fetch| scheduler.submit(Owner::File(source.ino.0), fetch))
        });
        self.errand = Some(Errand { seen: window.progress(), window, asked, _memory: memory });
    }

    /// The read has been answered.
    pub fn finish(self) {
        if let Some(seat) = &self.seat {
            seat.usage.lock().note_use(span(&self.range), self.range.end, self.reader.engine.now());
        }
    }
}
