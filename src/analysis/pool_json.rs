//! Reads the file that `roost rebalance --from` takes.

use anyhow::{Error, Result, anyhow};
use roost_planner::reschedule::Pool;

/// Checks only the syntax. Planning checks the contents.
pub fn parse(bytes: &[u8]) -> Result<Pool> {
    let text = crate::text::decode(bytes)?;
    serde_json::from_str(&text).map_err(|error| syntax_error(&text, &error))
}

/// Quotes the text too, since a generated file is often one long line.
fn syntax_error(text: &str, error: &serde_json::Error) -> Error {
    let line = text.split('\n').nth(error.line().saturating_sub(1)).unwrap_or_default();
    let start = line.floor_char_boundary(error.column().saturating_sub(40));
    let near = line[start..line.floor_char_boundary(error.column() + 12)].trim();
    let mut place = format!("line {}, column {}", error.line(), error.column());
    if !near.is_empty() {
        place += &format!(", near `{}`", near.replace(char::is_control, " "));
    }
    let message = error.to_string();
    let problem = message.rsplit_once(" at line ").map_or(&*message, |(problem, _)| problem);
    let problem = problem.replace("expected f64", "expected a number");
    let prefix = if error.is_data() { "" } else { "not valid JSON: " };
    anyhow!("{place}: {prefix}{problem}")
}

#[cfg(test)]
mod tests {
    use roost_planner::reschedule::{Node, Replica};

    use super::*;

    fn sample(zone: &str) -> Pool {
        let nodes = vec![Node::new(0.into(), zone.into(), 100.0, 100.0)];
        let replicas = vec![Replica::new(7.into(), 0.into(), 0.into(), vec![1.0; 24], 1.0)];
        Pool { nodes, replicas }
    }

    fn utf16(text: &str) -> [Vec<u8>; 2] {
        [u16::to_le_bytes, u16::to_be_bytes]
            .map(|order| text.encode_utf16().flat_map(order).collect())
    }

    #[test]
    fn a_file_reads_the_same_in_every_encoding() {
        let text = serde_json::to_string_pretty(&sample("é")).unwrap();
        let marked = format!("\u{feff}{text}");
        for bytes in utf16(&marked).into_iter().chain([marked.into_bytes(), text.into_bytes()]) {
            assert_eq!(parse(&bytes).unwrap(), sample("é"));
        }
    }

    #[test]
    fn utf_16_with_no_byte_order_mark_is_refused_with_the_remedy() {
        for zone in ["a", "é"] {
            for bytes in utf16(&serde_json::to_string(&sample(zone)).unwrap()) {
                let error = parse(&bytes).unwrap_err().to_string();
                assert!(error.contains("save the file as UTF-8"), "{error}");
            }
        }
    }

    #[test]
    fn a_bad_file_is_refused_with_the_place() {
        let cases: [(&[u8], &str); 7] = [
            (b"", "line 1, column 0: not valid JSON"),
            (b"{\n\"nodes\": \"\xe9\"}", "line 2: this is not UTF-8"),
            (b"{\"nodes\": []}", "missing field `replicas`"),
            (b"{\"nodes\": [\n{\"drainng\": true}]}", "line 2, column 10, near `{\"drainng\""),
            (b"{\"nodes\": [{\"id\": -1}]}", "expected a name, or a whole number"),
            (b"{\"replicas\": [{\"storage\": NaN}]}", "\"storage\": NaN"),
            (b"{\"replicas\": [{\"storage\": 1e999}]}", "number out of range"),
        ];
        for (bytes, expected) in cases {
            let error = parse(bytes).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
