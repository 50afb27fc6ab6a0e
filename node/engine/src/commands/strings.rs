use roost_redis::Reply;

use super::Handler;
use crate::args::Args;
use crate::error::Result;
use crate::txn::Txn;
use crate::value::{Kind, Value};

pub const HANDLERS: &[(&str, Handler)] = &[("get", get), ("getset", getset)];

/// GET key
fn get(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    Ok(Reply::bulk_or_null(txn.get_as(args.bytes()?, Kind::String)?.map(|value| value.head)))
}

/// GETSET key value
fn getset(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let old = get(txn, args)?;
    txn.put(args.bytes()?, Value::new(Kind::String, args.bytes()?.clone()));
    Ok(old)
}

#[cfg(test)]
mod tests {
    use roost_redis::Reply;

    use crate::testing::Partition;

    #[test]
    fn getset_returns_the_old_value() {
        let mut partition = Partition::new();
        assert_eq!(partition.run("GETSET k one"), Reply::Null);
        assert_eq!(partition.run("GETSET k two"), Reply::bulk("one"));
    }
}
