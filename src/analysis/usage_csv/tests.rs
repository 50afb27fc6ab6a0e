use proptest::prelude::*;
use roost_forecast::{forecast, format_hour, timestamp};

use super::*;

/// 2026-01-31T14:00:00Z
const HOUR: i64 = 491_630;

fn history(usage: &[f64]) -> History {
    History { first_hour: HOUR, usage: usage.iter().copied().map(Some).collect(), quota: vec![] }
}

/// `@0` to `@9` stand for hours from [`HOUR`].
fn fill(text: &str) -> String {
    (0..10).fold(text.to_owned(), |text, n| text.replace(&format!("@{n}"), &format_hour(HOUR + n)))
}

fn read_csv(bytes: &[u8]) -> Result<History, String> {
    let reading = super::read(bytes, &ReadOptions::default());
    reading.map(|reading| reading.history).map_err(|error| error.to_string())
}

#[track_caller]
fn read_with(text: &str, options: &ReadOptions) -> History {
    let reading = super::read(fill(text).as_bytes(), options);
    reading.unwrap_or_else(|error| panic!("{text:?}: {error}")).history
}

#[track_caller]
fn read(text: &str) -> History {
    read_with(text, &ReadOptions::default())
}

#[test]
fn reads_tables_however_they_are_laid_out() {
    for text in [
        "time,usage\n@0,1.5\n@1,20\n",
        "@0,1.5\r\n@1,20",
        "usage|time\r1.5|@0\r20|@1\r",
        "sep=;\nZeit;Last\n@0;1,5\n@1;20\n;\n",
        "\"when\"\t\"RU/s\"\n\"@0\"\t\"1.5\"\n  \n\"@1\"\t\"20\"\n",
        "time   usage\n2026-01-31 14:00   1.5\n2026-01-31 15:00   20\n",
        "# exported\nMy report,\nFrom,@0\n\nTime, Usage ,\nUTC,RU,\n@0, 1.5,\n@1, 20,\nTotal,21.5,\n",
        ",ds,y,note\n0,@0,1.5,\"two\nlines\"\n1,@1,20,\n",
        "#,date,time,requests\n1,31/01/2026,14:00,1.5\n2,31/01/2026,15:00,20\n",
        "date,hour,requests\n2026-01-31,14,1.5\n2026-01-31,15,20\n",
        "time,errors,usage\n@1,7,20\ntime,errors,usage\n@0,7,1.5\n@1,7,20\n@0,7,\n",
        "```csv\ntime,usage\n@0,１.５ ms\n@1,2e1 ms\n```\n",
    ] {
        assert_eq!(read(text), history(&[1.5, 20.0]), "{text:?}");
    }
}

#[test]
fn reads_other_encodings() {
    let text = fill("durée;débit\n@0;1\u{a0}234,5\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{text}");
    let files: [Vec<u8>; 4] = [
        text.clone().into_bytes(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
    ];
    for bytes in files {
        assert_eq!(read_csv(&bytes), Ok(history(&[1234.5])));
    }
    let latin1 = text.chars().map(|character| character as u8).collect();
    let ascii = fill("@0,1\n");
    for bytes in [latin1, utf16(&text, u16::to_le_bytes), utf16(&ascii, u16::to_le_bytes)] {
        assert!(read_csv(&bytes).unwrap_err().contains("save the file as UTF-8"));
    }
}

#[test]
fn multiplies_values_out_as_dashboards_abbreviate_them() {
    for (cells, values) in [
        (["12.0 K", "13.5 K"], [12e3, 13.5e3]),
        (["950", "1.5 Mil"], [950.0, 1.5e6]),
        (["1.5 Bil", "2 Tri"], [1.5e9, 2e12]),
        (["1.5k", "2 M"], [1500.0, 2e6]),
        (["1,5\u{a0}K", "2 million"], [1500.0, 2e6]),
        (["$1.5K", "$900"], [1500.0, 900.0]),
        (["1.25K ops/s", "950 ops/s"], [1250.0, 950.0]),
        (["1.5M req/s", "2.5B req/s"], [1.5e6, 2.5e9]),
        (["1.5K/s", "20/s"], [1500.0, 20.0]),
        (["1.5 kRU/s", "0"], [1500.0, 0.0]),
        (["512 B", "1.5 KiB"], [512.0, 1536.0]),
        (["2 MiB", "2 GiB"], [2_097_152.0, 2_147_483_648.0]),
        (["900 MB/s", "1.5 GB/s"], [9e8, 1.5e9]),
        (["900 kb/s", "1.5 Mb/s"], [9e5, 1.5e6]),
        (["512Ki", "2Mi"], [524_288.0, 2_097_152.0]),
        (["12 B per hour", "1 kB per hour"], [12.0, 1000.0]),
        (["12 keys", "13 keys"], [12.0, 13.0]),
        (["12 Messages", "1.5K Messages"], [12.0, 1500.0]),
        (["12%", "13 %"], [12.0, 13.0]),
    ] {
        let text = format!("time;load\n@0;{}\n@1;{}", cells[0], cells[1]);
        assert_eq!(read(&text), history(&values), "{cells:?}");
    }
    assert_eq!(read("@0,987\n@1,1.125 K"), history(&[987.0, 1125.0]));
    assert_eq!(read("time,usage,quota\n@0,900,5 K").quota, [Some(5000.0)]);
}

#[test]
fn says_how_it_read_a_suffix() {
    let notes = |cell: &str| {
        let text = fill(&format!("@0,0\n@1,{cell}\n@2,{cell}"));
        super::read(text.as_bytes(), &ReadOptions::default()).unwrap().notes
    };
    assert_eq!(notes("16.1 K"), ["line 2: read \"16.1 K\" as 16100"]);
    assert_eq!(notes("1.5 KiB/s"), ["line 2: read \"1.5 KiB/s\" as 1536, in \"B/s\""]);
    assert_eq!(notes("1.5 kW"), ["line 2: read \"1.5 kW\" as 1.5, in \"kW\""]);
    assert!(notes("1.5").is_empty());
}

#[test]
fn reads_times_however_they_are_spelled() {
    for time in [
        "2026-01-31 14:00",
        "2026-01-31T14",
        "2026-01-31T19:30:00.000+05:30",
        "2026-01-31 09:00:00 -0500 EST",
        "2026-01-31T15:00:00+01:00[Europe/Paris]",
        "2026/1/31 14:00:00 UTC",
        "31.01.26 14:00",
        "1/31/2026, 2:00:00 PM",
        "1/31/2026 9:00 am GMT-5",
        "Sat, 31 Jan 2026 14:00:00 GMT",
        "January 31st, 2026 at 14:00",
        "2026年1月31日 14:00",
        "20260131T140000Z",
        "2026013114",
        "1769868000",
        "1769868000.25",
        "1769868000000",
        "1769868000000000000",
        "46053.5833333333",
    ] {
        assert_eq!(read(&format!("time,usage\n\"{time}\",5")), history(&[5.0]), "{time}");
    }
    assert_eq!(read("5,1769868000\n6,1769871600"), history(&[5.0, 6.0]));
}

#[test]
fn the_file_or_an_option_settles_day_and_month() {
    let start = |history: History| format_hour(history.first_hour);
    assert_eq!(start(read("01/02/2026,1\n13/02/2026,1")), "2026-02-01T00:00:00Z");
    assert_eq!(start(read("01/02/2026,1\n01/13/2026,1")), "2026-01-02T00:00:00Z");
    assert_eq!(start(read("01/02/2026 23:00,1\n02/02/2026 00:00,1")), "2026-02-01T23:00:00Z");
    assert_eq!(start(read("01/02/2026 23:00,1\n01/03/2026 00:00,1")), "2026-01-02T23:00:00Z");
    let options = ReadOptions { date_order: Some(DateOrder::DayFirst), ..ReadOptions::default() };
    assert_eq!(start(read_with("01/02/2026,1", &options)), "2026-02-01T00:00:00Z");
}

#[test]
fn the_column_or_an_option_settles_the_decimal_mark() {
    for (cells, values) in [
        (["1,234", "5,6"], [1.234, 5.6]),
        (["1,234", "5.6"], [1234.0, 5.6]),
        (["1.234", "1.234.567"], [1234.0, 1_234_567.0]),
        (["1.234", "0.567"], [1.234, 0.567]),
        (["1,234", "987"], [1234.0, 987.0]),
        (["1'234.5", "12,34,567"], [1234.5, 1_234_567.0]),
    ] {
        assert_eq!(read(&format!("@0;{}\n@1;{}", cells[0], cells[1])), history(&values));
    }
    assert_eq!(read("time;usage;quota\n@0;1,5;5.000").quota, [Some(5000.0)]);
    assert_eq!(read("@0,1.234"), history(&[1.234]));
    let options = ReadOptions { decimal: Some(Decimal::Comma), ..ReadOptions::default() };
    assert_eq!(read_with("@0;1.234", &options), history(&[1234.0]));
}

#[test]
fn reads_gaps_and_quotas() {
    let history = read("Quota (RU),time,load\n9,@0,\n9,@1,1\n,@2,NaN\n8,@4,#DIV/0!\n8,@5,2");
    assert_eq!(history.usage, [None, Some(1.0), None, None, None, Some(2.0)]);
    assert_eq!(history.quota, [Some(9.0), Some(9.0), None, None, Some(8.0), Some(8.0)]);
    assert_eq!(read("Time,ops\n@0,undefined\n@1,1\n@2,No data").usage, [None, Some(1.0), None]);
}

#[test]
fn options_choose_columns_and_merge_rows() {
    let options = ReadOptions {
        time_column: Some("2".into()),
        usage_column: Some("read ru".into()),
        ..ReadOptions::default()
    };
    assert_eq!(read_with("from,to,Read_RU,usage\n@9,@0,1,2", &options), history(&[1.0]));
    use Duplicates::{Last, Max, Mean, Sum};
    for (rule, value) in [(Mean, 3.0), (Sum, 9.0), (Max, 6.0), (Last, 2.0)] {
        let options = ReadOptions { duplicates: Some(rule), ..ReadOptions::default() };
        assert_eq!(read_with("@0,1\n@0,6\n@0,2", &options), history(&[value]));
    }
}

#[test]
fn resamples_finer_and_coarser_rows() {
    let sum = ReadOptions { sum: true, ..ReadOptions::default() };
    let halves: String = (0..5).map(|n| format!("{},{n}\n", HOUR * 3600 + n * 1800)).collect();
    assert_eq!(read(&halves), history(&[0.5, 2.5, 4.0]));
    assert_eq!(read_with(&halves, &sum).usage, [Some(1.0), Some(5.0), None]);
    assert_eq!(read("@0,2\n@2,4"), history(&[2.0, 2.0, 4.0, 4.0]));
    assert_eq!(read_with("@0,2\n@2,4", &sum), history(&[1.0, 1.0, 2.0, 2.0]));
    assert_eq!(read("@0,2\n@2,4\n@6,1").usage[3..7], [Some(4.0), None, None, Some(1.0)]);
    assert_eq!(read("2026-01-31 14:00:02,1\n2026-01-31 14:59:58,2"), history(&[1.0, 2.0]));
}

fn line_of(error: &str) -> Option<usize> {
    error.strip_prefix("line ")?.split_once(": ")?.0.parse().ok()
}

#[test]
fn errors_name_the_line_and_the_remedy() {
    for (text, line, advice) in [
        ("time,usage\n", 1, "no row has both"),
        (
            "time,reads,writes\n@0,1,2",
            1,
            "2 \"reads\", 3 \"writes\"; choose one with --usage-column",
        ),
        ("@0,1,5\n", 1, "--usage-column"),
        ("time,quota\n@0,1", 1, "no column looks like the usage"),
        ("from,to,usage\n@0,@1,1", 1, "--time-column"),
        ("time,usage\n\n\n# note\n01/02/2026 10:00,1", 5, "--date-order"),
        ("13/01/2026,1\n01/14/2026,1", 2, "order of the rows above"),
        ("@0,1\r\n\r\n2026-02-30 10:00,1", 3, "not in the calendar"),
        ("time,usage\nyesterday,1\n@1,1", 2, "\"yesterday\" is not a time"),
        ("@0,1\n@1,1\n2026-01-31 17:00 CET,1", 3, "like +01:00"),
        ("2026-01-31 14:00+01:00,1\n2026-01-31 15:00,1", 2, "no offset"),
        ("@0;7\n@1;1,234", 2, "--decimal"),
        ("@0;1.5\n@1;1,5", 2, "decimal point"),
        ("time,usage\n@0,about 5\n@1,1", 2, "not a number"),
        ("ts,usage\n1769868000,about 5\n1769871600,1", 2, "not a number"),
        ("@0,1\n@1,inf", 2, "not a number"),
        ("@0,1\n@1,-1", 2, "negative"),
        ("@0,900 ms\n@1,1.1 s", 2, "\"1.1 s\" is not in the unit of line 1, \"900 ms\"; use one"),
        ("@0,900 MB\n@1,1.1 Gb", 2, "unit of line 1"),
        ("@0,1.2B\n@1,1.3B", 1, "\"1.2B\" could be bytes or billions; put a space"),
        ("@0,500m\n@1,600m", 1, "\"500m\" could be thousandths or millions; write"),
        ("@0;987\n@1;1.234 K", 2, "--decimal"),
        ("@0,1\n@1,1e308 K", 2, "too large"),
        ("time,usage\n@0,999\n@1,1,234", 3, "put quotes"),
        ("time,usage,note\n@0,1,\"oops\n@1,2,\n", 2, "never closed"),
        ("@0,1\n@1,1\n@0,2", 3, "line 1 has the same time and another value"),
        ("@0,1\n9999-01-01 00:00,1\n@1,1", 2, "not a plausible time"),
        ("@0,1\n2062-01-31 15:00,1\n@2,1", 2, "days from line 3"),
        ("@0,1\n@1,1\n2006-01-31 15:00,1", 3, "days from line 1"),
    ] {
        let error = read_csv(fill(text).as_bytes()).expect_err(text);
        assert!(line_of(&error) == Some(line) && error.contains(advice), "{text:?}: {error}");
    }
    for (bytes, advice) in [(&b""[..], "empty"), (b"PK\x03\x04", "save the metrics as CSV")] {
        assert!(read_csv(bytes).unwrap_err().contains(advice));
    }
}

const TIME_FORMATS: [&str; 5] =
    ["%FT%TZ", "%F %H:%M", "%s", "%-d %b %Y %-I:%M %p", "%Y/%m/%d %T +0000"];
const PIECES: [&str; 30] = [
    "K",
    "MiB/s",
    "@0",
    "@1",
    "@7",
    "time",
    "usage",
    "quota",
    "Total",
    "1",
    "0,5",
    "1.234",
    "1e308",
    "-",
    "\"",
    "#",
    " ",
    ":",
    "é",
    "T",
    "+",
    "pm",
    "14:00",
    "01/02/2026",
    "9999-12-31",
    "0000-01-01",
    "1769868000",
    "99999999999",
    "46053",
    "20260131",
];

fn is_safe(bytes: &[u8], options: &ReadOptions) -> bool {
    match super::read(bytes, options) {
        Ok(Reading { history, .. }) => {
            history.usage.len() < 300_000 && forecast(&history).is_some()
        }
        Err(error) => {
            line_of(&error.to_string()).is_none_or(|line| (1..=bytes.len()).contains(&line))
        }
    }
}

proptest! {
    #[test]
    fn what_is_written_is_read_back(
        first_hour in 300_000..560_000_i64,
        rows in prop::collection::vec(0.0..1e12_f64, 1..30)
            .prop_map(|values| (0..).zip(values).collect::<Vec<(i64, f64)>>())
            .prop_shuffle(),
        format in prop::sample::select(&TIME_FORMATS[..]),
        separator in prop::sample::select(&[",", ";", "\t", "|"][..]),
        newline in prop::sample::select(&["\n", "\r\n", "\r", "\n\n"][..]),
        (has_header, is_swapped, has_commas) in any::<(bool, bool, bool)>(),
    ) {
        let join = |a: &str, b: &str| {
            let (a, b) = if is_swapped { (b, a) } else { (a, b) };
            format!("\"{a}\"{separator}\"{b}\"{newline}")
        };
        // Without names, large values could be Unix times too.
        let mut text = if has_header || format == "%s" { join("time", "RU") } else { String::new() };
        let mut usage = vec![None; rows.len()];
        for (ahead, value) in rows {
            let time = timestamp(first_hour + ahead).unwrap().strftime(format).to_string();
            let number = format!("{value:.2}");
            usage[ahead as usize] = number.parse().ok();
            text += &join(&time, &number.replace('.', if has_commas { "," } else { "." }));
        }
        prop_assert_eq!(read_csv(text.as_bytes()), Ok(History { first_hour, usage, quota: vec![] }));
    }

    #[test]
    fn any_bytes_are_safe(bytes: Vec<u8>) {
        prop_assert!(is_safe(&bytes, &ReadOptions::default()));
    }

    #[test]
    fn any_jumble_of_cells_is_safe(
        cells in prop::collection::vec(
            (prop::sample::select(&PIECES[..]), prop::sample::select(&[",", ",", "\n", "", ";"][..])),
            0..16,
        ),
        sum: bool,
    ) {
        let text: String = cells.into_iter().flat_map(<[&str; 2]>::from).collect();
        let options = ReadOptions { sum, duplicates: Some(Duplicates::Sum), ..Default::default() };
        prop_assert!(is_safe(fill(&text).as_bytes(), &options));
    }

    #[test]
    fn any_damage_to_a_good_file_is_safe(damage in prop::collection::vec((0..80_usize, any::<u8>()), 1..4)) {
        let mut bytes = fill("time,usage\n@0,1.5\n@1,20\n31 Jan 2026 5:00 pm +01:00,3").into_bytes();
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        prop_assert!(is_safe(&bytes, &ReadOptions::default()));
    }
}
