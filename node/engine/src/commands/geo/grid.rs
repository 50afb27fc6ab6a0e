//! Points, and the geohash cells whose numbers are a sorted set's scores.
//!
//! Scores are stored and distances are printed, so the order of floating-point operations here
//! is part of the interface: it gives Redis's results to the last bit.

use std::ops::Range;

pub const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;

const MAX_LONGITUDE: f64 = 180.0;
/// Where the web's Mercator maps end.
const MAX_LATITUDE: f64 = 85.051_128_78;
/// The bits per axis in a score.
pub const MAX_DEPTH: u32 = 26;

/// In degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> f64 {
        Cell::around(self, MAX_DEPTH).number() as f64
    }

    /// The middle of the cell that a score names. ZADD can store any score, so every one has a
    /// point: the one that Redis finds on x86-64.
    pub fn from_score(score: f64) -> Self {
        let number = match score {
            ..0.0 => score as i64 as u64,
            _ if score < u64::MAX as f64 => score as u64,
            _ => 0,
        };
        let cell = Cell { column: gather(number >> 1), row: gather(number), depth: MAX_DEPTH };
        let middle = |span: Range<f64>, max: f64| ((span.start + span.end) / 2.0).clamp(-max, max);
        Self {
            longitude: middle(cell.longitudes(), MAX_LONGITUDE),
            latitude: middle(cell.latitudes(), MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose latitudes reach the poles. 52 bits fill only ten characters.
    pub fn geohash(self) -> Vec<u8> {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = index(self.latitude, 90.0, MAX_DEPTH);
        let number = Cell { row, ..Cell::around(self, MAX_DEPTH) }.number();
        let character =
            |place: u32| ALPHABET[(number >> (2 * MAX_DEPTH - 5 * place)) as usize % 32];
        (1..=10).map(character).chain(*b"0").collect()
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.meters_to_latitude(other.latitude);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = along * along + narrowing * across * across;
        // Rounding can take opposite points past 1, and a distance may become a score.
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().min(1.0).asin()
    }

    pub fn meters_to_latitude(self, latitude: f64) -> f64 {
        EARTH_RADIUS_METERS * (latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

/// One of the map's `2^depth` by `2^depth` cells, counted from the south-west. A point on the
/// northern or eastern edge falls in an extra row or column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

impl Cell {
    pub fn around(point: Point, depth: u32) -> Self {
        let column = index(point.longitude, MAX_LONGITUDE, depth);
        Self { column, row: index(point.latitude, MAX_LATITUDE, depth), depth }
    }

    /// Both axes wrap around.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.depth),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        span(self.column, MAX_LONGITUDE, self.depth)
    }

    pub fn latitudes(self) -> Range<f64> {
        span(self.row, MAX_LATITUDE, self.depth)
    }

    /// The scores of the points inside it.
    pub fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (MAX_DEPTH - self.depth))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    fn number(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }
}

/// Which of the `2^depth` parts of `-max..max` holds `degrees`.
fn index(degrees: f64, max: f64, depth: u32) -> u32 {
    ((degrees + max) / (2.0 * max) * f64::from(1 << depth)) as u32
}

fn span(index: u32, max: f64, depth: u32) -> Range<f64> {
    let edge = |index: u32| -max + f64::from(index) / f64::from(1 << depth) * (2.0 * max);
    edge(index)..edge(index.wrapping_add(1))
}

/// Moves bit `n` to bit `2n`.
fn spread(bits: u32) -> u64 {
    (0..u32::BITS).fold(0, |spread, bit| spread | u64::from(bits >> bit & 1) << (2 * bit))
}

/// Undoes [`spread`], ignoring the odd bits.
fn gather(bits: u64) -> u32 {
    (0..u32::BITS).fold(0, |gathered, bit| gathered | ((bits >> (2 * bit)) as u32 & 1) << bit)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_score_keeps_its_point_and_lies_in_every_cell_around_it(
            (longitude, latitude) in (-180.0..180.0, -85.0..85.0),
            depth in 1..=MAX_DEPTH,
        ) {
            let point = Point { longitude, latitude };
            prop_assert!(Point::from_score(point.score()).meters_to(point) < 0.4);
            prop_assert!(Cell::around(point, depth).scores().contains(&point.score()));
        }

        #[test]
        fn any_score_is_a_point_on_the_map(score in prop::num::f64::ANY) {
            prop_assert!(Point::from_score(score).is_on_the_map());
        }
    }
}
