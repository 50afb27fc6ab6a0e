//! Draws a history and its forecast.

mod svg;
mod terminal;

use roost_forecast::{Forecast, History, format_hour, format_usage, timestamp};
pub use svg::svg;
pub use terminal::terminal;

/// The last `hours` of a history. A value that the forecaster would not use becomes a gap.
fn recent(history: &History, hours: usize) -> Vec<Option<f64>> {
    let usage = &history.usage[history.usage.len().saturating_sub(hours)..];
    usage.iter().map(|value| value.filter(|value| value.is_finite() && *value >= 0.0)).collect()
}

/// The highest value to draw. Never zero.
fn top(past: &[Option<f64>], forecast: &Forecast) -> f64 {
    let top = past.iter().flatten().copied().fold(forecast.peak(), f64::max);
    if top.is_normal() { top } else { 1.0 }
}

fn headline(forecast: &Forecast) -> String {
    let peak = format_usage(forecast.peak(), 4);
    let start = format_hour(forecast.first_hour);
    format!("Expected peak of the week from {start}: {peak}")
}

fn day_label(hour: i64) -> String {
    timestamp(hour).map(|time| time.strftime("%b %-d").to_string()).unwrap_or_default()
}

/// At most nine characters.
fn value_label(value: f64) -> String {
    if value != 0.0 && !(1e-3..1e15).contains(&value) {
        return format!("{value:.1e}");
    }
    let prefixes = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (size, prefix) = prefixes.into_iter().find(|(size, _)| value >= *size).unwrap_or((1.0, ""));
    format!("{}{prefix}", format_usage(value / size, 3))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use roost_forecast::forecast;

    use super::*;

    #[test]
    fn the_terminal_shows_a_step_where_it_happened() {
        let usage = (0..336).map(|hour| Some(if hour < 168 { 0.0 } else { 3000.0 })).collect();
        let history = History { first_hour: 0, usage, quota: Vec::new() };
        let chart = terminal(&history, &forecast(&history).unwrap(), 80);
        let row =
            |label: &str| chart.lines().find(|row| row.trim_start().starts_with(label)).unwrap();
        let (past, future) = row("3k ┤").split_once('┊').unwrap();
        assert!(past.contains("      ") && past.ends_with("⠉⠉⠉"), "{chart}");
        assert!(future.chars().all(|dots| dots == '⠉'), "{chart}");
        assert!(row("0 ┤").contains("┤⣀⣀⣀"), "{chart}");
        assert!(chart.contains("Jan 1 ") && chart.contains("Jan 15"), "{chart}");
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn any_history_can_be_drawn(
            first_hour: i64,
            usage in prop::collection::vec(prop::option::of(prop::num::f64::ANY), 1..40),
            width in 0..300_usize,
        ) {
            let history = History { first_hour, usage, quota: Vec::new() };
            if let Some(forecast) = forecast(&history) {
                let chart = terminal(&history, &forecast, width);
                let mut rows = chart.lines().filter(|row| row.contains('┊'));
                prop_assert!(rows.all(|row| row.chars().count() <= width.max(40)));
                prop_assert!(svg(&history, &forecast).unwrap().trim_end().ends_with("</svg>"));
            }
        }
    }
}
