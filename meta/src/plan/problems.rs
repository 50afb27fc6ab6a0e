//! Turns the problems that members report into events: one when each begins, and one when it ends.

use roost_proto::meta::Problem;

use super::{Planner, Why};

pub fn tell(planner: &mut Planner) {
    // Until then it may not have heard of those that it has told of already.
    if !planner.may_judge {
        return;
    }
    let (map, ledger) = (planner.draft.map.clone(), planner.draft.ledger.clone());
    let mut told = Vec::new();
    for member in &map.members {
        let name = format!("{} {}", member.role().name(), member.name);
        for Problem { id, kind, what, is_over } in planner.sight.observed.problems(member.id) {
            let before = ledger.told_problems.iter().find(|it| it.id == *id);
            if before.is_none() {
                planner.record(kind, None, format!("{name} has a problem"), Why::new(what));
            }
            let was_over = before.is_some_and(|it| it.is_over);
            if *is_over && !was_over {
                planner.record(kind, None, format!("{name} is well again"), Why::new(what));
            }
            told.push(Problem { id: *id, is_over: *is_over || was_over, ..Problem::default() });
        }
    }
    if told != ledger.told_problems {
        planner.draft.ledger_mut().told_problems = told;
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
        let mut told = |problems: &[(u64, bool)]| {
            let problem = |&(id, is_over)| Problem { id, is_over, ..Problem::default() };
            let problems = problems.iter().map(problem).collect();
            let member = cluster.node(1);
            cluster.hear(Report { member, problems, run: 1, ..Report::default() });
            let before = cluster.events.len();
            let edit = |planner: &mut Planner| {
                planner.may_judge = true;
                tell(planner);
                Ok::<_, ()>(())
            };
            cluster.edit(edit).unwrap();
            cluster.events.len() - before
        };
        assert_eq!([told(&[(1, false)]), told(&[(1, false)])], [1, 0]);
        assert_eq!([told(&[(1, true), (2, true)]), told(&[(1, true), (2, true)])], [3, 0]);
        assert_eq!(told(&[]), 0);
        assert!(cluster.ledger().told_problems.is_empty());
    }
}
