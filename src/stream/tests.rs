//! The hand-over of data between a disk's worker, a reader and a writer, in many orders of their threads.

use super::cache::{Piece, Source, Window};
use super::fetch;
use crate::array::{Routing, Work};
use crate::catalog::{Backing, ExtentMap, Ino};
use crate::disk::model::{ModelDisk, Power};
use crate::disk::{BLOCK, Buffer, DiskId, Pool};
use crate::layout::{Area, Layout, Redundancy, Run, RunId, Shape};
use crate::store::Element;
use crate::sync::explore::{explore, spawn};
use crate::units::MIB;
use std::sync::Arc;
use std::time::Duration;

const ALL: std::ops::Range<u64> = 0..BLOCK;

/// A file of one block, mirrored on two disks.
struct Film {
    disks: [Arc<ModelDisk>; 2],
    source: Arc<Source>,
    pool: Arc<Pool>,
}

impl Film {
    fn new(pool: &Arc<Pool>) -> Arc<Self> {
        let disks = ["one", "two"].map(|name| ModelDisk::new(name, MIB, &Power::new()));
        let source = Source::new(Ino(2), Arc::new(ExtentMap::default().into()), BLOCK);
        let film = Arc::new(Self { disks, source, pool: pool.clone() });
        film.store(1);
        film
    }

    /// Writes a new row that is full of this byte, and enters it in the map.
    fn store(&self, byte: u8) {
        let shape = Shape::full(Redundancy::Mirror, Layout::Horizontal, 2, BLOCK).unwrap();
        let members = [0, 1].map(|disk| Area { disk: DiskId(disk), position: u64::from(byte) * 4 * BLOCK });
        let run = Arc::new(Run { id: RunId(byte.into()), base: 0, shape, members: members.into() });
        let buffer = Arc::new(Buffer::padded(&[byte; BLOCK as usize]));
        for role in 0..2 {
            let element = Element { run: run.clone(), row: 0, role };
            element.write(&*self.disks[element.disk().index()], 0, std::slice::from_ref(&buffer)).unwrap();
        }
        self.source.map.write().set(ALL, Some(Backing::Stored(run.clone())));
        self.source.hand_over(&[Piece::new(&run, 0, 0, ALL, buffer)]);
    }

    fn run(&self) -> Arc<Run> {
        self.source.map.read().runs(&ALL).next().unwrap().1.clone()
    }

    fn look(&self) -> Option<u8> {
        self.source.find(self.run().element_id(0, 0), &ALL).map(|piece| piece.buffer[0])
    }

    /// Plans the reads for the window, and has a worker run them and whatever takes their place.
    fn fetch(self: &Arc<Self>, window: &Arc<Window>) {
        let mut queue = fetch::plan(window, &self.run(), ALL, Routing::default());
        let film = self.clone();
        spawn(move || {
            while let Some(fetch) = queue.pop() {
                let Work::Read(read) = fetch.work else { panic!("a reader plans only reads") };
                if read.run(&*film.disks[fetch.disk.index()], &film.pool).is_err() {
                    queue.extend(read.substitutes(true, Routing::default()));
                }
            }
        });
    }

    /// Waits as a reader does: it notes the progress, looks for the data, and sleeps until there is more progress.
    fn read(&self, window: &Window) -> Option<u8> {
        loop {
            let seen = window.progress();
            if let Some(byte) = self.look() {
                return Some(byte);
            }
            if seen.under_way == 0 {
                return None;
            }
            window.wait(seen.ended, Duration::MAX);
        }
    }
}

#[test]
fn a_reader_is_woken_and_never_gives_up_while_a_substitute_read_is_to_come() {
    let pool = Pool::new();
    for dead_disks in 0..=2 {
        let pool = pool.clone();
        explore(move || {
            let film = Film::new(&pool);
            for disk in &film.disks[..dead_disks] {
                disk.set(|faults| faults.dead = true);
            }
            let window = film.source.window(ALL);
            film.fetch(&window);
            assert_eq!(film.read(&window), if dead_disks < 2 { Some(1) } else { None });
        });
    }
}

#[test]
fn a_reader_keeps_the_row_that_a_writer_lands_whenever_the_old_one_arrives() {
    let pool = Pool::new();
    explore(move || {
        let film = Film::new(&pool);
        let window = film.source.window(ALL);
        film.fetch(&window);
        let written = film.clone();
        spawn(move || written.store(2)).join().unwrap();
        assert_eq!(film.read(&window), Some(2));
    });
}
