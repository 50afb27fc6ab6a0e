//! Caches ranges within one body: the chunks of a string, or a run of elements.
//!
//! ```text
//! name    direction:1 start end start_length:4     what is left of the range
//! page    records is_last:1                        as far as the reader went
//! ```
//! Invariant: pages are filed in a space that their body loses with any write to it.

use bytes::Bytes;
use roost_cache::Key;
use roost_engine::{Direction, KeyRange};

use super::cache::{Ticket, body_of};
use super::disk::{Cursor, skip_past};
use super::{ScopedView, records};
use crate::meter;

/// With the record that fills it, a page most often fits the allocator's size of 32 KiB.
const FULL_PAGE_BYTES: usize = 30 << 10;

pub struct Pages<'a> {
    view: ScopedView<'a>,
    ticket: Ticket,
    space: u64,
    /// From the start of the current page on.
    rest: KeyRange,
    direction: Direction,
    page: Page,
    last_key: Bytes,
    /// Kept from one missing page to the next.
    cursor: Option<Cursor<'a>>,
}

enum Page {
    Next,
    Cached { records: Bytes, is_last: bool },
    Missing(Vec<u8>),
    Ended,
}

impl<'a> Pages<'a> {
    /// `None` if the range cannot be cached. It must not be empty.
    pub fn open(view: ScopedView<'a>, range: &KeyRange, direction: Direction) -> Option<Self> {
        let body = body_of(&range.start).filter(|_| view.uses_cache(&range.start))?;
        if !range.end.starts_with(body) && range.end != KeyRange::with_prefix(body).end {
            return None;
        }
        let ticket = view.cache.ticket();
        let space = view.cache.body_space(ticket, body)?;
        let (rest, page, last_key) = (range.clone(), Page::Next, Bytes::new());
        Some(Self { view, ticket, space, rest, direction, page, last_key, cursor: None })
    }

    fn name(&self) -> Vec<u8> {
        let KeyRange { start, end } = &self.rest;
        [&[self.direction as u8][..], start, end, &(start.len() as u32).to_be_bytes()].concat()
    }

    fn look_up(&mut self) -> Page {
        let cached = self.view.cache.get(Key { space: self.space, name: &self.name() });
        let Some(mut records) = cached.flatten() else { return Page::Missing(Vec::new()) };
        meter::cache_hit();
        self.cursor = None;
        let is_last = records.split_off(records.len() - 1)[0] != 0;
        Page::Cached { records, is_last }
    }

    /// Offers the page to the cache, if it was missing.
    fn close_page(&mut self, is_last: bool) {
        let next = if is_last { Page::Ended } else { Page::Next };
        if let Page::Missing(mut page) = std::mem::replace(&mut self.page, next) {
            page.push(is_last.into());
            let key = Key { space: self.space, name: &self.name() };
            self.view
                .cache
                .fill(self.ticket, key, page.len(), || Some(Bytes::copy_from_slice(&page)));
        }
    }

    fn turn_page(&mut self, is_last: bool) {
        self.close_page(is_last);
        if !is_last {
            skip_past(&mut self.rest, &self.last_key, self.direction);
        }
    }
}

impl Iterator for Pages<'_> {
    type Item = (Bytes, Bytes);

    fn next(&mut self) -> Option<Self::Item> {
        let record = loop {
            match &mut self.page {
                Page::Ended => return None,
                Page::Next => self.page = self.look_up(),
                &mut Page::Cached { ref mut records, is_last } => match records::take(records) {
                    Some(record) => break record,
                    None => self.turn_page(is_last),
                },
                Page::Missing(page) if page.len() > FULL_PAGE_BYTES => self.turn_page(false),
                Page::Missing(page) => {
                    let open = || Cursor::new(self.view, self.rest.clone(), self.direction);
                    match self.cursor.get_or_insert_with(open).next() {
                        Some(record) => {
                            records::push(page, &record.0, Some(&record.1));
                            break record;
                        }
                        None => self.turn_page(true),
                    }
                }
            }
        };
        self.last_key = record.0.clone();
        Some(record)
    }
}

/// A missing page is never empty here, unless `next` has unwound: it returns only with a record in
/// the page, or at the end.
impl Drop for Pages<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.close_page(false);
        }
    }
}
