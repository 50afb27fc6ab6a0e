//! Replies that wait to be sent. Small ones are gathered, and large ones are kept as they came.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

use super::Peak;

/// A reply of this size is worth a system call of its own.
const LARGE_BYTES: usize = 32 << 10;

/// Gathered replies are set aside at this size, so that a pile of them is never copied to grow.
const FULL_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Output {
    /// These go first.
    pieces: VecDeque<Bytes>,
    pieces_bytes: usize,
    gathered: BytesMut,
    peak: Peak,
}

impl Output {
    pub fn len(&self) -> usize {
        self.pieces_bytes + self.gathered.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, reply: Bytes) {
        let is_large = reply.len() >= LARGE_BYTES;
        if !self.gathered.is_empty() && (is_large || self.gathered.len() >= FULL_BYTES) {
            let gathered = std::mem::take(&mut self.gathered).freeze();
            self.add_piece(gathered);
        }
        if is_large {
            self.add_piece(reply);
        } else {
            self.gathered.extend_from_slice(&reply);
            self.peak.note(&self.gathered);
        }
    }

    pub fn extend(&mut self, replies: Vec<Bytes>) {
        replies.into_iter().for_each(|reply| self.push(reply));
    }

    /// Gives back the memory of what has been sent.
    pub(super) fn trim(&mut self) {
        self.peak.trim(&mut self.gathered);
        if self.pieces.is_empty() {
            self.pieces = VecDeque::new();
        }
    }

    fn add_piece(&mut self, piece: Bytes) {
        self.pieces_bytes += piece.len();
        self.pieces.push_back(piece);
    }

    /// What is to be sent next.
    pub(super) fn front(&self) -> &[u8] {
        self.pieces.front().map_or(&self.gathered, |piece| piece)
    }

    /// Drops the start of [`Output::front`].
    pub(super) fn advance(&mut self, bytes: usize) {
        let Some(piece) = self.pieces.front_mut() else { return self.gathered.advance(bytes) };
        piece.advance(bytes);
        self.pieces_bytes -= bytes;
        self.pieces.pop_front_if(|piece| piece.is_empty());
    }
}
