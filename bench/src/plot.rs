//! Draws what two tenants saw over time, as SVG.

use std::path::Path;

use anyhow::{Result, ensure};
use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

use crate::load::Tally;

const SIZE: (u32, u32) = (860, 640);
const FONT: &str = "sans-serif";

/// Orange and blue, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 2] = [RGBColor(213, 94, 0), RGBColor(0, 114, 178)];
const GRID: RGBColor = RGBColor(232, 232, 232);
const BOUNDARY: RGBColor = RGBColor(110, 110, 110);

/// The margin and the labels beside a panel, in pixels.
const MARGIN: u32 = 10;
const AXIS_WIDTH: u32 = 70;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

struct Sample {
    seconds: f64,
    served: [f64; 2],
    errors: [f64; 2],
    /// Zero if nothing was served.
    p99_ms: [f64; 2],
}

struct Phase {
    name: &'static str,
    start_seconds: f64,
    samples: Vec<Sample>,
}

pub struct Timeline {
    title: String,
    tenants: [&'static str; 2],
    phases: Vec<Phase>,
    seconds: f64,
}

impl Timeline {
    pub fn new(title: &str, tenants: [&'static str; 2]) -> Self {
        Self { title: title.into(), tenants, phases: Vec::new(), seconds: 0.0 }
    }

    pub fn begin(&mut self, name: &'static str) {
        self.phases.push(Phase { name, start_seconds: self.seconds, samples: Vec::new() });
    }

    pub fn add(&mut self, tallies: &[Tally; 2]) {
        let (tallies, period) = (tallies.each_ref(), tallies[1].period.as_secs_f64());
        let sample = Sample {
            seconds: self.seconds + period / 2.0,
            served: tallies.map(Tally::rate),
            errors: tallies.map(|tally| tally.per_second(tally.errors())),
            p99_ms: tallies.map(Tally::p99_ms),
        };
        self.phases.last_mut().expect("a phase has begun").samples.push(sample);
        self.seconds += period;
    }

    pub fn draw(&self, path: &Path) -> Result<()> {
        ensure!(self.seconds > 0.0, "there is nothing to draw");
        let root = SVGBackend::new(path, SIZE).into_drawing_area();
        root.fill(&WHITE)?;
        let (header, body) = root.split_vertically(62);
        self.draw_header(&header)?;
        let (body, footer) = body.split_vertically(SIZE.1 - 62 - 20);
        footer.draw_text("seconds", &(FONT, 15).into(), (SIZE.0 as i32 / 2, 0))?;
        let panels = body.split_evenly((3, 1));
        let top = |values: fn(&Sample) -> [f64; 2]| {
            let samples = self.phases.iter().flat_map(|phase| &phase.samples);
            1.1 * samples.flat_map(values).fold(10.0, f64::max)
        };
        let (served, errors, p99) =
            (|s: &Sample| s.served, |s: &Sample| s.errors, |s: &Sample| s.p99_ms);
        self.draw_panel(&panels[0], "served per second", 0.0..top(served), 0.0, served)?;
        self.draw_panel(&panels[1], "errors per second", 0.0..top(errors), 0.0, errors)?;
        let range = (0.1..2.0 * top(p99)).log_scale();
        self.draw_panel(&panels[2], "p99 latency, ms", range, f64::MIN_POSITIVE, p99)?;
        Ok(root.present()?)
    }

    fn draw_header(&self, area: &Area) -> Result<()> {
        let left = (MARGIN + AXIS_WIDTH) as i32;
        area.draw_text(&self.title, &(FONT, 22).into(), (left, 12))?;
        for ((tenant, colour), x) in self.tenants.iter().zip(COLOURS).zip([590, 750]) {
            area.draw(&PathElement::new([(x, 20), (x + 24, 20)], colour.stroke_width(3)))?;
            area.draw_text(tenant, &(FONT, 16).into(), (x + 30, 14))?;
        }
        let width = f64::from(SIZE.0 - 2 * MARGIN - AXIS_WIDTH);
        for phase in &self.phases {
            let x = left + (width * phase.start_seconds / self.seconds) as i32;
            area.draw_text(phase.name, &(FONT, 16).into(), (x + 4, 50))?;
        }
        Ok(())
    }

    /// Values below `least` are left out.
    fn draw_panel<Y>(
        &self,
        area: &Area,
        label: &str,
        range: Y,
        least: f64,
        values: fn(&Sample) -> [f64; 2],
    ) -> Result<()>
    where
        Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    {
        let mut chart = ChartBuilder::on(area)
            .margin(MARGIN)
            .x_label_area_size(20)
            .y_label_area_size(AXIS_WIDTH)
            .build_cartesian_2d(0.0..self.seconds, range)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .y_labels(6)
            .y_desc(label)
            .label_style((FONT, 15))
            .x_label_formatter(&|seconds| format!("{seconds:.0}"))
            .y_label_formatter(&|&value| abbreviate(value))
            .draw()?;
        let heights = chart.y_range();
        for phase in &self.phases {
            let boundary = [heights.start, heights.end].map(|y| (phase.start_seconds, y));
            chart.draw_series(LineSeries::new(boundary, BOUNDARY))?;
            for (tenant, colour) in COLOURS.iter().enumerate() {
                let points =
                    phase.samples.iter().map(|sample| (sample.seconds, values(sample)[tenant]));
                let points = points.filter(|point| point.1 >= least);
                chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
            }
        }
        Ok(())
    }
}

fn abbreviate(value: f64) -> String {
    let rounded = |value: f64| (value * 10.0).round() / 10.0;
    if value >= 1000.0 {
        format!("{}k", rounded(value / 1000.0))
    } else {
        rounded(value).to_string()
    }
}
