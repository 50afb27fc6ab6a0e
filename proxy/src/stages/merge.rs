//! Joins the replies of a fanned-out command's parts.

use bytes::Bytes;
use roost_redis::frame::{array, take, take_header};
use roost_redis::table::Merge;
use roost_runtime::random;

use super::Item;
use crate::routing::Failure;

pub fn merge(how: Merge, writes: bool, mut parts: Vec<Item>, part_of_key: &[usize]) -> Item {
    let is_error = |part: &Item| !matches!(part, Item::Answered(reply) if !reply.starts_with(b"-"));
    if let Some(first_error) = parts.iter().position(is_error) {
        // Any other error would claim that nothing was written.
        let may_have_run =
            |part: &Item| !is_error(part) || matches!(part, Item::Failed(Failure::MayHaveRun));
        let partly_written = writes && parts.iter().any(may_have_run);
        return if partly_written {
            Item::Failed(Failure::MayHaveRun)
        } else {
            parts.swap_remove(first_error)
        };
    }
    let mut replies: Vec<_> = parts.into_iter().filter_map(Item::into_reply).collect();
    Item::Answered(match how {
        Merge::AllOk => replies.swap_remove(0),
        Merge::Sum => format!(":{}\r\n", replies.iter_mut().map(take_header).sum::<i64>()).into(),
        Merge::AnyOne => {
            let is_null = |reply: &&Bytes| reply.starts_with(b"_") || reply.starts_with(b"$-1");
            let found: Vec<_> = replies.iter().filter(|reply| !is_null(reply)).collect();
            random::choice(found).unwrap_or(&replies[0]).clone()
        }
        Merge::Concatenate => {
            array(replies.iter_mut().map(take_header).sum::<i64>() as usize, replies)
        }
        Merge::PerKey => {
            for reply in &mut replies {
                take_header(reply);
            }
            array(part_of_key.len(), part_of_key.iter().map(|&part| take(&mut replies[part])))
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(how: Merge, writes: bool, parts: Vec<Item>, part_of_key: &[usize]) -> Bytes {
        merge(how, writes, parts, part_of_key).into_reply().unwrap()
    }

    fn answered(reply: &'static str) -> Item {
        Item::Answered(reply.into())
    }

    #[test]
    fn values_return_to_the_order_of_their_keys() {
        let parts = vec![answered("*2\r\n$2\r\n\r\n\r\n_\r\n"), answered("*1\r\n$1\r\nb\r\n")];
        assert_eq!(
            merged(Merge::PerKey, false, parts, &[0, 1, 0]),
            "*3\r\n$2\r\n\r\n\r\n$1\r\nb\r\n_\r\n"
        );
    }

    #[test]
    fn a_partial_write_can_only_time_out() {
        let refused = || Item::Failed(Failure::DidNotRun);
        for (writes, parts, code) in [
            (true, vec![answered("+OK\r\n"), refused()], "-TIMEOUT"),
            (true, vec![answered("+OK\r\n"), answered("-ERR too much\r\n")], "-TIMEOUT"),
            (true, vec![refused(), Item::Failed(Failure::MayHaveRun)], "-TIMEOUT"),
            (true, vec![refused(), refused()], "-TRYAGAIN"),
            (true, vec![answered("-ERR syntax\r\n"), answered("-ERR syntax\r\n")], "-ERR"),
            (false, vec![answered(":1\r\n"), refused()], "-TRYAGAIN"),
        ] {
            assert!(
                merged(Merge::AllOk, writes, parts, &[]).starts_with(code.as_bytes()),
                "{code}"
            );
        }
    }
}
