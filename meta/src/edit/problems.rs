//! Turns the problems that members report into events: one when each begins, and one when it ends.

use roost_proto::meta::Problem;

use super::{Editor, Reason};
use crate::state::Draft;

pub fn record(editor: &mut Editor) {
    // A new leader may not have heard yet of problems that are already recorded.
    if !editor.trusts_silence {
        return;
    }
    let Draft { map, control, .. } = editor.draft.clone();
    let mut recorded = Vec::new();
    for member in &map.members {
        let name = format!("{} {}", member.role().name(), member.name);
        for Problem { id, kind, what, is_over } in editor.health.observed.problems(member.id) {
            let before = control.recorded_problems.iter().find(|it| it.id == *id);
            if before.is_none() {
                editor.record(kind, None, format!("{name} has a problem"), Reason::new(what));
            }
            let was_over = before.is_some_and(|it| it.is_over);
            if *is_over && !was_over {
                editor.record(kind, None, format!("{name} is well again"), Reason::new(what));
            }
            recorded.push(Problem { id: *id, is_over: *is_over || was_over, ..Problem::default() });
        }
    }
    if recorded != control.recorded_problems {
        editor.draft.control_mut().recorded_problems = recorded;
    }
}

#[cfg(test)]
mod tests {
    use roost_proto::meta::Report;

    use super::*;
    use crate::testing::Cluster;

    #[test]
    fn each_end_of_a_problem_is_told_once_however_short_it_was() {
        let mut cluster = Cluster::new("a");
        let mut recorded = |problems: &[(u64, bool)]| {
            let problem = |&(id, is_over)| Problem { id, is_over, ..Problem::default() };
            let problems = problems.iter().map(problem).collect();
            let member = cluster.node(1);
            cluster.hear(Report { member, problems, run: 1, ..Report::default() });
            let before = cluster.events.len();
            let edit = |editor: &mut Editor| {
                editor.trusts_silence = true;
                record(editor);
                Ok::<_, ()>(())
            };
            cluster.edit(edit).unwrap();
            cluster.events.len() - before
        };
        assert_eq!([recorded(&[(1, false)]), recorded(&[(1, false)])], [1, 0]);
        assert_eq!([recorded(&[(1, true), (2, true)]), recorded(&[(1, true), (2, true)])], [3, 0]);
        assert_eq!(recorded(&[]), 0);
        assert!(cluster.control().recorded_problems.is_empty());
    }
}
