//! Raises the cluster's format once every member supports the next.

use roost_proto::cluster::{ClusterMap, Release};

use super::{Editor, Reason};

/// Why a member that runs `release` cannot join. The member prints it after the name of its directory.
pub fn mismatch(map: &ClusterMap, release: &Release) -> Option<String> {
    let Release { version, oldest_format, newest_format } = release;
    let format = map.current_format();
    let remedy = match format {
        _ if format > *newest_format => "run a newer roost",
        _ if format < *oldest_format => "upgrade the whole cluster to a release in between first",
        _ => return None,
    };
    Some(format!(
        "is for a cluster of format {format}, and roost {version} writes formats {oldest_format} to \
         {newest_format}; {remedy}"
    ))
}

/// A member that is down counts with the release that it ran last, since it may return.
pub fn raise(editor: &mut Editor) {
    let format = editor.map().common_format();
    if format > editor.map().current_format() && !editor.map().is_format_held {
        editor.draft.map_mut().format = format;
        let what = format!("raise the cluster's format to {format}");
        editor.record("format", None, what, Reason::new("every member supports it"));
    }
}

pub fn hold(editor: &mut Editor, is_held: bool) {
    if editor.map().is_format_held != is_held {
        editor.draft.map_mut().is_format_held = is_held;
    }
    raise(editor);
}

#[cfg(test)]
mod tests {
    use roost_proto::cluster::Member;

    use super::*;
    use crate::edit::members;
    use crate::testing::Cluster;

    fn release(oldest_format: u32, newest_format: u32) -> Release {
        Release { version: "9.9.9".into(), oldest_format, newest_format }
    }

    fn restart_with(cluster: &mut Cluster, id: u64, release: Release) -> u32 {
        let node = Member { release, ..cluster.node(id) };
        cluster.edit(|editor| members::admit(editor, &node)).unwrap();
        cluster.tick();
        cluster.map().current_format()
    }

    #[test]
    fn the_format_rises_to_what_all_support_even_those_that_are_down() {
        let mut cluster = Cluster::new("abc");
        cluster.stop(&[3]);
        assert_eq!(restart_with(&mut cluster, 1, release(2, 4)), 2);
        assert_eq!(restart_with(&mut cluster, 2, release(2, 3)), 2);
        cluster.restart(&[3]);
        assert_eq!(restart_with(&mut cluster, 3, release(2, 4)), 3);
        assert!(mismatch(cluster.map(), &release(2, 2)).unwrap().contains("run a newer"));
        assert!(mismatch(cluster.map(), &release(4, 5)).unwrap().contains("in between"));
        assert_eq!(mismatch(cluster.map(), &release(3, 3)), None);
    }

    #[test]
    fn a_held_format_rises_only_once_it_is_let_go() {
        let mut cluster = Cluster::new("a");
        let set = |cluster: &mut Cluster, is_held| {
            cluster.edit(|editor| {
                hold(editor, is_held);
                Ok::<_, ()>(editor.map().current_format())
            })
        };
        assert_eq!(set(&mut cluster, true), Ok(2));
        assert_eq!(restart_with(&mut cluster, 1, release(2, 3)), 2);
        assert_eq!(set(&mut cluster, false), Ok(3));
    }
}
