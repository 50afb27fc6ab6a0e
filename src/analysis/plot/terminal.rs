//! A line chart in Braille characters, each of which is two dots wide and four high.

use roost_forecast::{Forecast, HORIZON_HOURS, History};

use super::{day_label, headline, recent, top, value_label};

const ROWS: usize = 16;
const LABEL_COLUMNS: usize = 9;
/// More would leave a day too few dots to have a shape.
const PAST_HOURS: usize = 2 * HORIZON_HOURS;
/// A character's bits, by column and then from the bottom up.
const DOTS: [[u8; 4]; 2] = [[0x40, 0x04, 0x02, 0x01], [0x80, 0x20, 0x10, 0x08]];

/// The last two weeks and the next, about `width` characters wide, with the findings below.
pub fn terminal(history: &History, forecast: &Forecast, width: usize) -> String {
    let past = recent(history, PAST_HOURS);
    let future: Vec<_> = forecast.usage.iter().copied().map(Some).collect();
    let top = top(&past, forecast);
    let columns = width.clamp(40, 240) - LABEL_COLUMNS - 3;
    let past_columns = (columns * past.len()).div_ceil(past.len() + future.len());
    let future_columns = columns - past_columns;
    let left = panel(&past, past_columns, top);
    let right = panel(&future, future_columns, top);

    let mut lines = vec![headline(forecast), String::new()];
    for row in (0..ROWS).rev() {
        let (label, axis) = match row % 5 {
            0 => (value_label(top * (row as f64 / (ROWS - 1) as f64)), '┤'),
            _ => (String::new(), '│'),
        };
        lines.push(format!("{label:>LABEL_COLUMNS$} {axis}{}┊{}", left[row], right[row]));
    }
    let margin = " ".repeat(LABEL_COLUMNS);
    let rule = |columns| "─".repeat(columns);
    lines.push(format!("{margin} └{}┴{}", rule(past_columns), rule(future_columns)));
    let start = day_label(forecast.first_hour.saturating_sub(past.len() as i64));
    let start = if start.len() < past_columns { start } else { String::new() };
    let now = day_label(forecast.first_hour);
    lines.push(format!("{margin}  {start:<past_columns$}{now}: forecast"));
    lines.push(String::new());
    lines.extend(forecast.findings.phrases());
    lines.join("\n") + "\n"
}

/// Rows from the bottom up. Each column of dots spans its hours' values, so no peak is lost.
fn panel(values: &[Option<f64>], columns: usize, top: f64) -> Vec<String> {
    let mut cells = vec![vec![0_u8; columns]; ROWS];
    let height = |value: &f64| (value / top * (4 * ROWS - 1) as f64).round() as usize;
    for x in 0..2 * columns {
        let hour = |x: usize| x * values.len() / (2 * columns);
        // It shares an hour with the next column, which joins the line.
        let heights =
            values[hour(x)..values.len().min(hour(x + 1) + 1)].iter().flatten().map(height);
        let (Some(low), Some(high)) = (heights.clone().min(), heights.max()) else { continue };
        for y in low..=high {
            cells[y / 4][x / 2] |= DOTS[x % 2][y % 4];
        }
    }
    let character = |&dots: &u8| match dots {
        0 => ' ',
        _ => char::from_u32(0x2800 + u32::from(dots)).unwrap_or(' '),
    };
    cells.iter().map(|row| row.iter().map(character).collect()).collect()
}
