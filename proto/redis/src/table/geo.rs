use bytes::Bytes;

use super::sort::source_and_destination;
use super::{Keys, Spec};

const TIES: &str = "With COUNT, members at exactly the same distance stay in the order in which \
    they were found. Redis's order for them is an accident of its partial sort.";

const AS_GEORADIUS: &str = "Orders ties as GEORADIUS does. Errors name the command in upper case, \
    where Redis repeats the client's spelling.";

pub const COMMANDS: &[Spec] = &[
    Spec::write("geoadd", -5).adding(),
    Spec::read("geodist", -4).cacheable(),
    Spec::read("geohash", -2).cacheable(),
    Spec::read("geopos", -2).cacheable(),
    Spec::write("georadius", -6).adding().keys(Keys::Found(radius_keys)).differs(TIES),
    Spec::read("georadius_ro", -6).cacheable().differs(TIES),
    Spec::write("georadiusbymember", -5).adding().keys(Keys::Found(radius_keys)).differs(TIES),
    Spec::read("georadiusbymember_ro", -5).cacheable().differs(TIES),
    Spec::read("geosearch", -7).cacheable().differs(AS_GEORADIUS),
    Spec::write("geosearchstore", -8).adding().key_range(1, 2, 1).differs(AS_GEORADIUS),
];

/// GEORADIUS has its unit at position 5, but no unit is named like an option.
fn radius_keys(args: &[Bytes]) -> Vec<usize> {
    source_and_destination(args, 5, &["store", "storedist"], &[])
}
