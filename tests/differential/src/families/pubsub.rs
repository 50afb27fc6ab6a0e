//! The only subscriber is the one to keyspace notifications, with one pattern.

use super::{Family, rule};
use crate::check::Check;

pub const FAMILY: Family = Family {
    name: "pubsub",
    terms: &[],
    checks: &[("pubsub|help", Check::Help)],
    rules: &[
        rule(4, "(PUBLISH|SPUBLISH) <member> <value>"),
        rule(2, "PUBSUB (CHANNELS|SHARDCHANNELS) [<glob> [<glob>]]"),
        rule(2, "PUBSUB (NUMSUB|SHARDNUMSUB) {<member>}0..3"),
        rule(1, "PUBSUB (NUMPAT|HELP)"),
    ],
};
