//! The cache's policy, on generated traces. Everything here is deterministic.

mod promises;
mod reference;
mod traces;

use traces::Sizes;

const REQUESTS: usize = 60_000;

/// Our hit ratio less the better of LRU's and GDSF's, in points, for each kind of size. The
/// capacities rotate, so that the traces together cover every pairing.
fn leads(trace: &str) -> [f64; 3] {
    let mut traces = traces::all(REQUESTS).into_iter().enumerate();
    let (index, (_, keys)) = traces.find(|(_, (name, _))| *name == trace).unwrap();
    let mut per_cents = [1, 5, 10].into_iter().cycle().skip(index);
    [Sizes::Equal, Sizes::Spread, Sizes::Web].map(|sizes| {
        let trace = sizes.apply(keys.iter().copied());
        let bytes = reference::unique_bytes(&trace) * per_cents.next().unwrap() / 100;
        let best = reference::lru(&trace, bytes).max(reference::gdsf(&trace, bytes));
        reference::ours(&trace, bytes) - best
    })
}

#[test]
fn it_beats_lru_and_gdsf_while_popularity_is_steady() {
    for trace in ["mild skew", "steep skew", "scans", "a loop"] {
        let leads = leads(trace);
        assert!(leads.iter().all(|&lead| lead > 0.0), "{trace}: {leads:?}");
    }
}

/// Those two forget a key when they evict it, which here is the best thing to do.
#[test]
fn it_stays_close_to_them_while_popularity_drifts_fast() {
    for trace in ["shifts", "news"] {
        let leads = leads(trace);
        assert!(leads.iter().all(|&lead| lead > -2.5), "{trace}: {leads:?}");
    }
}
