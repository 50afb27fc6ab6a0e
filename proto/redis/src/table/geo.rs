use bytes::Bytes;

use super::sort::source_and_destination;
use super::{Keys, Spec};

const TIES: &str = "With COUNT, members at exactly the same distance stay in the order in which \
    they were found. Redis's order for them is an accident of its partial sort.";

const AS_GEORADIUS: &str = "Orders ties as GEORADIUS does. Errors name the command in upper case, \
    where Redis repeats the client's spelling.";

pub const COMMANDS: &[Spec] = &[
    Spec::write("geoadd", -5),
    Spec::read("geodist", -4),
    Spec::read("geohash", -2),
    Spec::read("geopos", -2),
    Spec::write("georadius", -6).keys(Keys::Found(radius_keys)).differs(TIES),
    Spec::read("georadius_ro", -6).differs(TIES),
    Spec::write("georadiusbymember", -5).keys(Keys::Found(radius_keys)).differs(TIES),
    Spec::read("georadiusbymember_ro", -5).differs(TIES),
    Spec::read("geosearch", -7).differs(AS_GEORADIUS),
    Spec::write("geosearchstore", -8).key_range(1, 2, 1).differs(AS_GEORADIUS),
];

/// GEORADIUS has its unit at position 5, but no unit is named like an option.
fn radius_keys(args: &[Bytes]) -> Vec<usize> {
    source_and_destination(args, 5, &["store", "storedist"], &[])
}
