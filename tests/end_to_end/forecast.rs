//! `roost forecast`, on files and on standard input.

use std::io::Write;
use std::process::{Output, Stdio};

use tempfile::TempDir;

use crate::support::roost;

/// 2026-01-01T00:00:00Z
const START_SECOND: usize = 1_767_225_600;

fn usage_at(hour: usize) -> f64 {
    if (9..17).contains(&(hour % 24)) { 1500.5 } else { 200.0 }
}

/// The 30 days from January 1st.
fn month(header: &str, row: impl Fn(usize) -> String) -> String {
    format!("{header}\n{}", (0..720).map(|hour| row(hour) + "\n").collect::<String>())
}

fn plain() -> String {
    month("time,usage", |hour| {
        format!("2026-01-{:02}T{:02}:00:00Z,{}", hour / 24 + 1, hour % 24, usage_at(hour))
    })
}

/// Runs in a directory that holds `contents` as usage.csv.
fn forecast(contents: impl AsRef<[u8]>, arguments: &str) -> (Output, TempDir) {
    let dir = TempDir::new().unwrap();
    std::fs::write(dir.path().join("usage.csv"), contents).unwrap();
    let mut command = roost();
    command.current_dir(&dir).arg("forecast").args(arguments.split(' '));
    (command.output().unwrap(), dir)
}

#[track_caller]
fn printed(output: &Output) -> &str {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    std::str::from_utf8(&output.stdout).unwrap()
}

#[test]
fn prints_the_next_week() {
    let (output, _) = forecast(plain(), "usage.csv");
    let rows: Vec<_> = printed(&output).lines().map(|row| row.split_once(',').unwrap()).collect();
    assert_eq!((rows.len(), rows[0]), (169, ("time", "usage")));
    assert_eq!((rows[1].0, rows[168].0), ("2026-01-31T00:00:00Z", "2026-02-06T23:00:00Z"));
    for (hour, (time, usage)) in rows[1..].iter().enumerate() {
        let ratio = usage.parse::<f64>().unwrap() / usage_at(hour);
        assert!((ratio - 1.0).abs() < 0.01, "{time}: {usage}");
    }
    assert!(output.stderr.is_empty());
}

#[test]
fn reads_standard_input_and_explains_itself() {
    let mut command = roost();
    command.args(["forecast", "-", "--explain"]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(plain().as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(printed(&output), printed(&forecast(plain(), "usage.csv").0));
    assert!(String::from_utf8_lossy(&output.stderr).contains("repeats every 24 h"));
}

#[test]
fn other_spellings_of_a_file_give_the_same_forecast() {
    let (expected, _) = forecast(plain(), "usage.csv");
    let spreadsheet = month("\u{feff}Datum;Uhrzeit;Last\r", |row| {
        let hour = 719 - row;
        let usage = usage_at(hour).to_string().replace("1500.5", "1.500,5");
        format!("{:02}.01.2026;{}:00;{usage}\r", hour / 24 + 1, hour % 24)
    });
    let utf16: Vec<_> = spreadsheet.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(printed(&forecast(utf16, "usage.csv").0), printed(&expected));

    let counts = month("ts\treads\twrites", |hour| {
        let second = START_SECOND + hour * 3600;
        let half = usage_at(hour) / 2.0;
        format!("{second}\t1\t{half}\n{}\t1\t{half}", second + 1800)
    });
    let (output, _) = forecast(counts, "usage.csv --usage-column writes --sum");
    assert_eq!(printed(&output), printed(&expected));
}

#[test]
fn an_ambiguous_file_is_refused_with_the_flag_that_settles_it() {
    for (contents, line, flag) in [
        ("time,usage\n01/02/2026 10:00,5\n", 2, "--date-order day-first"),
        ("time;usage\n2026-01-01 10:00;5\n2026-01-01 11:00;1,234\n", 3, "--decimal comma"),
        ("time,usage\n2026-01-01 10:00,5\n2026-01-01 10:00,6\n", 3, "--duplicates mean"),
    ] {
        let (output, _) = forecast(contents, "usage.csv");
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert!(error.contains(&format!("usage.csv: line {line}: ")), "{error}");
        assert!(error.contains(flag), "{error}");
        let (output, _) = forecast(contents, &format!("usage.csv {flag}"));
        assert_eq!(printed(&output).lines().count(), 169);
    }
    let (output, _) = forecast("", "absent.csv");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot read absent.csv"));
}

#[test]
fn plots_in_the_terminal_or_to_a_picture() {
    let (output, _) = forecast(plain(), "--plot usage.csv");
    let chart = printed(&output);
    assert!(chart.contains("1.5k ┤") && chart.contains("Jan 31: forecast"), "{chart}");

    let (output, dir) = forecast(plain(), "usage.csv --plot=week.svg");
    assert_eq!(printed(&output).lines().count(), 169);
    let picture = std::fs::read_to_string(dir.path().join("week.svg")).unwrap();
    assert!(picture.starts_with("<svg") && picture.contains("repeats every 24 h"));

    let (output, dir) = forecast(plain(), "usage.csv --plot=usage.csv");
    assert_eq!(output.status.code(), Some(2));
    assert_eq!(std::fs::read_to_string(dir.path().join("usage.csv")).unwrap(), plain());
}

#[test]
fn a_dashboard_s_formatted_values_give_the_forecast_of_plain_ones() {
    let export = |[day, night, gap]: [&str; 3]| {
        let text = month("\"Time\",\"ops\"", |hour| {
            let usage = if (9..17).contains(&(hour % 24)) { day } else { night };
            let usage = if hour == 100 { gap } else { usage };
            format!("2026-01-{:02} {:02}:00:00,{usage}", hour / 24 + 1, hour % 24)
        });
        forecast(text, "usage.csv").0
    };
    let expected = export(["12000", "500", ""]);
    for cells in [
        ["12.0 K", "0.50 K", ""],
        ["12.0 K", "500", "undefined"],
        ["12.0K ops/s", "500 ops/s", "undefined"],
    ] {
        assert_eq!(printed(&export(cells)), printed(&expected), "{cells:?}");
    }
}
