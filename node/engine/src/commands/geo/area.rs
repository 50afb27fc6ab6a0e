//! What a search covers, and the few cells that it must read.

use super::grid::{Cell, EARTH_RADIUS_METERS, MAX_DEPTH, Point};

/// Half the width of a Mercator map.
const HALF_MAP_METERS: f64 = 20_037_726.37;

/// Steps east and north from the middle cell. Unsorted results come in this order, as in Redis.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// In the client's unit, and never negative.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Rectangle { width: f64, height: f64 },
}

#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub center: Point,
    pub shape: Shape,
    pub meters_per_unit: f64,
}

impl Area {
    /// How far `point` is from the center, if it is inside.
    pub fn meters_to(&self, point: Point) -> Option<f64> {
        let (east_meters, north_meters) = self.reach_meters();
        let meters = || self.center.meters_to(point);
        match self.shape {
            Shape::Circle { .. } => Some(meters()).filter(|&meters| meters <= east_meters),
            Shape::Rectangle { .. } => {
                let level = Point { longitude: self.center.longitude, ..point };
                (point.meters_to_latitude(self.center.latitude) <= north_meters
                    && point.meters_to(level) <= east_meters)
                    .then(meters)
            }
        }
    }

    /// The cell around the center, and those of its neighbours that the area reaches into.
    pub fn cells(&self) -> Vec<Cell> {
        let (least, most) = self.bounding_box();
        let mut depth = self.estimated_depth();
        let first_try = Cell::around(self.center, depth);
        let falls_short = first_try.moved(0, 1).latitudes().end < most.latitude
            || first_try.moved(0, -1).latitudes().start > least.latitude
            || first_try.moved(1, 0).longitudes().end < most.longitude
            || first_try.moved(-1, 0).longitudes().start > least.longitude;
        if falls_short && depth > 1 {
            depth -= 1;
        }

        let middle = Cell::around(self.center, depth);
        let is_out_of_reach = |east: i32, north: i32| {
            (north < 0 && middle.latitudes().start < least.latitude)
                || (north > 0 && middle.latitudes().end > most.latitude)
                || (east < 0 && middle.longitudes().start < least.longitude)
                || (east > 0 && middle.longitudes().end > most.longitude)
        };
        let mut cells: Vec<_> = (NEIGHBOURHOOD.into_iter())
            .filter(|&(east, north)| depth == 1 || !is_out_of_reach(east, north))
            .map(|(east, north)| middle.moved(east, north))
            .collect();
        // On a map two cells wide, opposite neighbours are the same cell.
        cells.dedup();
        cells
    }

    /// From the center to the eastern edge, and to the northern one.
    fn reach_meters(&self) -> (f64, f64) {
        let (east, north) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Rectangle { width, height } => (width / 2.0, height / 2.0),
        };
        (east * self.meters_per_unit, north * self.meters_per_unit)
    }

    /// The south-western and north-eastern corners, which may be off the map.
    fn bounding_box(&self) -> (Point, Point) {
        let Point { longitude, latitude } = self.center;
        let degrees = |radians: f64| radians / 1f64.to_radians();
        let (east_meters, north_meters) = self.reach_meters();
        let north = degrees(north_meters / EARTH_RADIUS_METERS);
        // A meter spans the most longitude on the edge that is nearer to a pole.
        let poleward = if latitude < 0.0 { latitude - north } else { latitude + north };
        let east = degrees(east_meters / EARTH_RADIUS_METERS / poleward.to_radians().cos());
        (
            Point { longitude: longitude - east, latitude: latitude - north },
            Point { longitude: longitude + east, latitude: latitude + north },
        )
    }

    /// The depth at which nine cells will probably cover the area.
    fn estimated_depth(&self) -> u32 {
        let farthest = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Rectangle { width, height } => {
                ((width / 2.0).powi(2) + (height / 2.0).powi(2)).sqrt()
            }
        };
        let meters = farthest * self.meters_per_unit;
        let doubled = std::iter::successors(Some(meters), |meters| Some(meters * 2.0));
        let doublings = doubled.take(64).take_while(|&meters| meters < HALF_MAP_METERS).count();
        // Cells narrow towards the poles.
        let latitude = self.center.latitude.abs();
        let margin = 1 + u32::from(latitude > 66.0) + u32::from(latitude > 80.0);
        (doublings as u32).saturating_sub(margin).clamp(1, MAX_DEPTH)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn exactly_one_small_cell_holds_a_point_that_is_inside(
            (longitude, latitude) in (-170.0..170.0, -70.0..70.0),
            (east, north) in (-1.0..1.0, -1.0..1.0),
            scale in 0..5,
        ) {
            let degrees = 0.1f64.powi(scale);
            let center = Point { longitude, latitude };
            let point =
                Point { longitude: longitude + east * degrees, latitude: latitude + north * degrees };
            let radius = center.meters_to(point) * 1.001;
            let area = Area { center, shape: Shape::Circle { radius }, meters_per_unit: 1.0 };
            let mut cells = area.cells();
            cells.retain(|cell| cell.scores().contains(&point.score()));

            prop_assert!(area.meters_to(point).is_some());
            prop_assert_eq!(cells.len(), 1);
            prop_assert!(cells[0].latitudes().end - cells[0].latitudes().start < 20.0 * degrees);
        }
    }
}
