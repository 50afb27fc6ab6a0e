//! A picture of the last 30 days and the next seven.

use anyhow::Result;
use plotters::prelude::*;
use roost_forecast::{Forecast, HISTORY_HOURS, History};

use super::{day_label, headline, recent, top, value_label};

const PAST: RGBColor = RGBColor(70, 100, 140);
const FUTURE: RGBColor = RGBColor(220, 100, 20);
const GRID: RGBColor = RGBColor(230, 230, 230);
const FONT: &str = "sans-serif";
const CHART_PIXELS: (u32, u32) = (1200, 440);
const LINE_PIXELS: u32 = 20;

pub fn svg(history: &History, forecast: &Forecast) -> Result<String> {
    let mut picture = String::new();
    draw(&mut picture, history, forecast)?;
    Ok(picture)
}

fn draw(picture: &mut String, history: &History, forecast: &Forecast) -> Result<()> {
    let past = recent(history, HISTORY_HOURS);
    let phrases = forecast.findings.phrases();
    let size = (CHART_PIXELS.0, CHART_PIXELS.1 + LINE_PIXELS * (phrases.len() as u32 + 1));
    let root = SVGBackend::with_string(picture, size).into_drawing_area();
    root.fill(&WHITE)?;
    let (above, below) = root.split_vertically(CHART_PIXELS.1);

    // The axes count in days from a midnight, and in a power of ten, so that the ticks are round.
    let hour_of_day = forecast.first_hour.rem_euclid(24);
    let midnight = forecast.first_hour.saturating_sub(hour_of_day);
    let day = |hours_ahead: i64| (hour_of_day + hours_ahead) as f64 / 24.0;
    let top = top(&past, forecast);
    let unit = 10_f64.powf(top.log10().floor());
    let start = -(past.len() as i64);
    let end = forecast.usage.len() as i64;
    let ceiling = top / unit * 1.15;

    let mut chart = ChartBuilder::on(&above)
        .caption(headline(forecast), (FONT, 22))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(64)
        .build_cartesian_2d(day(start)..day(end), 0.0..ceiling)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .label_style((FONT, 15))
        .x_labels(((end - start) / 24).clamp(8, 20) as usize)
        .x_label_formatter(&|day| day_label(midnight.saturating_add((day * 24.0).round() as i64)))
        .y_label_formatter(&|value| value_label(value * unit))
        .x_desc("UTC")
        .y_desc("usage")
        .draw()?;
    let week = [(day(0), 0.0), (day(end), ceiling)];
    chart.draw_series([Rectangle::new(week, FUTURE.mix(0.07).filled())])?;

    let point = |(hour, value): (i64, Option<f64>)| Some((day(hour), value? / unit));
    let points: Vec<_> = (start..).zip(past).map(point).collect();
    let stretches = points.split(Option::is_none).map(|run| run.iter().flatten().copied());
    let stretches: Vec<Vec<_>> = stretches.map(Iterator::collect).collect();
    let lone = stretches.iter().filter(|stretch| stretch.len() == 1);
    chart.draw_series(lone.map(|stretch| Circle::new(stretch[0], 2, PAST.filled())))?;
    let key = |colour: RGBColor| {
        move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2))
    };
    let lines = stretches.into_iter().filter(|stretch| stretch.len() > 1);
    chart
        .draw_series(lines.map(|line| PathElement::new(line, PAST)))?
        .label("history")
        .legend(key(PAST));
    let future = (0..).zip(forecast.usage.iter().copied().map(Some)).filter_map(point);
    chart.draw_series(LineSeries::new(future, FUTURE))?.label("forecast").legend(key(FUTURE));
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font((FONT, 15))
        .draw()?;

    for (row, phrase) in (0..).zip(&phrases) {
        below.draw_text(phrase, &(FONT, 16).into(), (80, row * LINE_PIXELS as i32))?;
    }
    Ok(root.present()?)
}
