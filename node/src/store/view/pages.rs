//! Caches ranges within one body: the chunks of a string, or a run of elements.
//!
//! ```text
//! name    direction:1 start end start_length:4     what is left of the range
//! page    records is_last:1                        as far as the reader went
//! ```
//! Invariant: pages are filed in a space that their body loses with any write to it.

use std::ops::Range;

use bytes::Bytes;
use roost_cache::Key;
use roost_engine::{Direction, KeyRange, copy_record};

use super::ScopedView;
use super::disk::{Cursor, skip_past};
use crate::meter;
use crate::store::cache::{Generation, body_of};
use crate::store::records;

/// With the record that fills it, a page most often fits the allocator's size of 32 KiB.
const FULL_PAGE_BYTES: usize = 30 << 10;
const FIRST_PAGE_BYTES: usize = 4 << 10;

pub struct Pages<'a> {
    view: ScopedView<'a>,
    generation: Generation,
    space: u64,
    /// From the start of the current page on.
    rest: KeyRange,
    direction: Direction,
    page: Page,
    /// Where the current record is in the page. Its value ends where the next record starts.
    key: Range<usize>,
    value: Range<usize>,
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
        debug_assert!(range.start < range.end);
        let body = body_of(&range.start)?;
        let is_within_body =
            || range.end.starts_with(body) || range.end == KeyRange::with_prefix(body).end;
        if !view.uses_cache(&range.start) || !is_within_body() {
            return None;
        }
        let generation = view.cache.generation();
        Some(Self {
            view,
            generation,
            space: view.cache.body_space(generation, body)?,
            rest: range.clone(),
            direction,
            page: Page::Next,
            key: 0..0,
            value: 0..0,
            cursor: None,
        })
    }

    fn name(&self) -> Vec<u8> {
        let KeyRange { start, end } = &self.rest;
        [&[self.direction as u8][..], start, end, &(start.len() as u32).to_be_bytes()].concat()
    }

    fn look_up(&mut self) -> Page {
        let cached = self.view.cache.get(Key { space: self.space, name: &self.name() });
        let Some(mut records) = cached.flatten() else {
            return Page::Missing(Vec::with_capacity(FIRST_PAGE_BYTES));
        };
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
            let copy = || Some(Bytes::copy_from_slice(&page));
            self.view.cache.fill(self.generation, key, page.len(), copy);
        }
    }

    fn next_page(&mut self, is_last: bool) {
        let last_key = self.records()[self.key.clone()].to_vec();
        self.close_page(is_last);
        skip_past(&mut self.rest, &last_key, self.direction);
        self.key = 0..0;
        self.value = 0..0;
    }

    fn records(&self) -> &[u8] {
        match &self.page {
            Page::Cached { records, .. } => records,
            Page::Missing(records) => records,
            Page::Next | Page::Ended => &[],
        }
    }

    /// Moves to the page's next record, if it has one.
    #[inline]
    fn step(&mut self) -> bool {
        let page = self.records();
        let mut rest = &page[self.value.end..];
        if rest.is_empty() {
            return false;
        }
        let (key, value) = records::next(&mut rest).expect("a page is well formed");
        let key_start = key.as_ptr().addr() - page.as_ptr().addr();
        let end = page.len() - rest.len();
        let value_start = end - value.map_or(0, <[u8]>::len);
        self.key = key_start..key_start + key.len();
        self.value = value_start..end;
        true
    }
}

impl roost_engine::Cursor for Pages<'_> {
    #[inline]
    fn advance(&mut self) {
        while !self.step() {
            match &mut self.page {
                Page::Ended => return,
                Page::Next => self.page = self.look_up(),
                &mut Page::Cached { is_last, .. } => self.next_page(is_last),
                Page::Missing(page) if page.len() > FULL_PAGE_BYTES => self.next_page(false),
                Page::Missing(page) => {
                    let open = || Cursor::new(self.view, self.rest.clone(), self.direction);
                    let cursor = self.cursor.get_or_insert_with(open);
                    cursor.advance();
                    match cursor.record() {
                        Some((key, value)) => records::push(page, key, Some(value)),
                        None => self.next_page(true),
                    }
                }
            }
        }
    }

    #[inline]
    fn record(&self) -> Option<(&[u8], &[u8])> {
        let page = self.records();
        (!self.key.is_empty()).then(|| (&page[self.key.clone()], &page[self.value.clone()]))
    }

    fn owned_record(&self) -> Option<(Bytes, Bytes)> {
        let (key, value) = self.record()?;
        Some(match &self.page {
            Page::Cached { records, .. } => (records.slice_ref(key), records.slice_ref(value)),
            _ => copy_record((key, value)),
        })
    }
}

/// A missing page is never empty here, unless `advance` has unwound: it returns only with a record in
/// the page, or at the end.
impl Drop for Pages<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.close_page(false);
        }
    }
}
