//! Where bodies wait until they are whole: in memory or in the pages of one unlinked file, so that
//! any number of streams need one descriptor.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use rustix::fs::{FallocateFlags, fallocate};

use crate::limits::{HEAD_LEN, MAX_BODY_IN_MEMORY, MEMORY, PAGE_LEN};
use crate::refusal::Refusal;
use crate::store::{Shelf, Store, make_directory};

/// All in `memory` or all in `pages`. It must be given back with [`Spool::release`].
#[derive(Default)]
pub struct Body {
    len: usize,
    memory: Vec<u8>,
    pages: Vec<usize>,
}

#[derive(Default)]
pub struct Spool {
    memory: usize,
    /// Open while a page is in use.
    file: Option<File>,
    pages: usize,
    free: Vec<usize>,
    /// The file system cannot punch holes, so free pages take room until the file is closed.
    keeps_free_pages: bool,
}

impl Spool {
    /// `to_come` is how much of the body is to follow `bytes`.
    pub fn append(
        &mut self,
        body: &mut Body,
        bytes: &[u8],
        to_come: usize,
        store: &mut Store,
    ) -> Result<(), Refusal> {
        let (len, held) = (body.len + bytes.len(), body.memory.capacity());
        let growth = len.next_power_of_two().saturating_sub(held);
        // A body that is whole is released before any other grows.
        let has_room = to_come == 0 || growth == 0 || self.memory + growth <= MEMORY;
        if body.pages.is_empty() && len <= MAX_BODY_IN_MEMORY && has_room {
            body.memory.reserve_exact(held + growth - body.len);
            body.memory.extend_from_slice(bytes);
            self.memory += body.memory.capacity() - held;
            body.len = len;
            return Ok(());
        }
        let pages = (len + to_come).div_ceil(PAGE_LEN) - body.pages.len();
        store.quota.check((pages * PAGE_LEN) as u64)?;
        if self.file.is_none() {
            let partials = store.partials(Shelf::Inbox);
            make_directory(&partials)?;
            self.file = Some(tempfile::tempfile_in(partials)?);
        }
        let earlier = std::mem::take(&mut body.memory);
        self.memory -= held;
        body.len -= earlier.len();
        let result = self.write(body, &earlier).and_then(|()| self.write(body, bytes));
        store.quota.spooled = self.len_on_disk();
        Ok(result?)
    }

    fn write(&mut self, body: &mut Body, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let room = PAGE_LEN - body.len % PAGE_LEN;
            if room == PAGE_LEN {
                let page = self.free.pop().unwrap_or(self.pages);
                self.pages = self.pages.max(page + 1);
                body.pages.push(page);
            }
            let piece = bytes.split_off(..room.min(bytes.len())).unwrap_or_default();
            let (file, offset) = self.locate(body, body.len)?;
            file.write_all_at(piece, offset)?;
            body.len += piece.len();
        }
        Ok(())
    }

    fn locate(&self, body: &Body, at: usize) -> io::Result<(&File, u64)> {
        let found = self.file.as_ref().zip(body.pages.get(at / PAGE_LEN));
        let (file, page) = found.ok_or(ErrorKind::UnexpectedEof)?;
        Ok((file, (page * PAGE_LEN + at % PAGE_LEN) as u64))
    }

    /// Enough of the body's start to parse it by.
    pub fn head<'a>(&self, body: &'a Body) -> io::Result<Cow<'a, [u8]>> {
        if body.pages.is_empty() {
            return Ok(Cow::Borrowed(&body.memory));
        }
        let mut head = vec![0; body.len.min(HEAD_LEN)];
        for (index, piece) in head.chunks_mut(PAGE_LEN).enumerate() {
            let (file, offset) = self.locate(body, index * PAGE_LEN)?;
            file.read_exact_at(piece, offset)?;
        }
        Ok(Cow::Owned(head))
    }

    /// `start`, which is the end of the body's [head](Self::head), and all that follows it.
    pub fn contents<'a>(&'a self, body: &'a Body, start: &'a [u8]) -> Contents<'a> {
        Contents { spool: self, body, start }
    }

    pub fn release(&mut self, body: Body, store: &mut Store) {
        self.memory -= body.memory.capacity();
        self.free.extend(body.pages.iter().rev());
        if self.free.len() == self.pages {
            *self = Self { memory: self.memory, ..Self::default() };
        }
        if let Some(file) = &self.file {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            for run in body.pages.chunk_by(|page, next| page + 1 == *next) {
                let [offset, len] = [run[0], run.len()].map(|pages| (pages * PAGE_LEN) as u64);
                self.keeps_free_pages |= fallocate(file, flags, offset, len).is_err();
            }
        }
        store.quota.spooled = self.len_on_disk();
    }

    fn len_on_disk(&self) -> u64 {
        let holes = if self.keeps_free_pages { 0 } else { self.free.len() };
        ((self.pages - holes) * PAGE_LEN) as u64
    }
}

/// Of a message, a file or a chunk.
#[derive(Clone, Copy)]
pub struct Contents<'a> {
    spool: &'a Spool,
    body: &'a Body,
    start: &'a [u8],
}

impl Contents<'_> {
    pub fn len(self) -> u64 {
        (self.start.len() + self.body.len.saturating_sub(HEAD_LEN)) as u64
    }

    pub fn each_piece(self, mut visit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        visit(self.start)?;
        let (mut at, mut page) = (HEAD_LEN, Vec::new());
        while at < self.body.len {
            page.resize((PAGE_LEN - at % PAGE_LEN).min(self.body.len - at), 0);
            let (file, offset) = self.spool.locate(self.body, at)?;
            file.read_exact_at(&mut page, offset)?;
            visit(&page)?;
            at += page.len();
        }
        Ok(())
    }
}

const _: () = assert!(MAX_BODY_IN_MEMORY <= HEAD_LEN, "a body in memory is all head");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_bodies_are_spooled_once_memory_is_spent_and_all_is_given_back() {
        let root = tempfile::tempdir().unwrap();
        let (mut store, mut spool) = (Store::new(root.path(), u64::MAX), Spool::default());
        let mut bodies = Vec::from_iter((0..600).map(|_| Body::default()));
        for (index, body) in bodies.iter_mut().enumerate() {
            spool.append(body, &[index as u8; 40_000], 1, &mut store).unwrap();
        }
        assert!(bodies.iter().map(|body| body.memory.capacity()).sum::<usize>() <= MEMORY);
        assert!(store.quota.spooled > 0);
        for (index, body) in bodies.into_iter().enumerate() {
            assert!(*spool.head(&body).unwrap() == [index as u8; 40_000]);
            spool.release(body, &mut store);
        }
        assert_eq!((spool.memory, store.quota.spooled, spool.file.is_none()), (0, 0, true));
    }
}
