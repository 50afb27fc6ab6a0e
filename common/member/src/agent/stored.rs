//! The map on disk: a whole one, and beside it the difference to the newest. So a change to one
//! tenant of thousands does not rewrite them all.
//!
//! A member that loses either file is like one that has missed changes, and fetches them again.

use std::sync::Arc;

use roost_proto::cluster::ClusterMap;
use roost_proto::meta::Change;

use crate::dir::{DataDir, DirError};

const WHOLE_FILE: &str = "map";
const CHANGE_FILE: &str = "map-change";

/// The whole is written again once this fraction of its tenants has changed.
const REWRITE_FRACTION: usize = 16;

#[derive(Clone)]
pub struct StoredMap {
    whole: Arc<ClusterMap>,
}

impl StoredMap {
    /// Also returns the newest map, which has version 0 if there is none. Blocks.
    pub fn load(dir: &DataDir) -> Result<(Self, ClusterMap), DirError> {
        let whole: ClusterMap = dir.load_hint(WHOLE_FILE)?.unwrap_or_default();
        let mut newest = whole.clone();
        // A change that is left from an earlier whole map has another base, and does nothing.
        if let Some(change) = dir.load_hint::<Change>(CHANGE_FILE)? {
            change.apply_to(&mut newest);
        }
        Ok((Self { whole: Arc::new(whole) }, newest))
    }

    /// Blocks.
    pub fn save(self, dir: &DataDir, map: Arc<ClusterMap>) -> Result<Self, DirError> {
        dir.bind(map.cluster)?;
        let change = Change::between(&self.whole, &map);
        let changed = change.next.tenants.len() + change.deleted_tenants.len();
        if changed < map.tenants.len() / REWRITE_FRACTION {
            dir.save(CHANGE_FILE, &change).map(|()| self)
        } else {
            dir.save(WHOLE_FILE, &*map).map(|()| Self { whole: map })
        }
    }
}

#[cfg(test)]
mod tests {
    use roost_proto::TenantId;
    use roost_proto::cluster::{Role, Tenant};

    use super::*;

    #[test]
    fn every_version_is_read_back_though_few_are_written_whole() {
        let temp = tempfile::tempdir().unwrap();
        let dir = DataDir::open(temp.path(), Role::Proxy, crate::dir::OnDamage::Stop).unwrap();
        let (mut stored, mut map) = StoredMap::load(&dir).unwrap();
        let tenant = |id| Tenant { id: TenantId(id), ..Tenant::default() };
        map.tenants.extend((0..160).map(tenant));
        let mut wholes = 0;
        for id in 160..190 {
            map.version += 1;
            map.tenants.push(tenant(id));
            stored = stored.save(&dir, Arc::new(map.clone())).unwrap();
            wholes += usize::from(stored.whole.version == map.version);
            assert_eq!(StoredMap::load(&dir).unwrap().1, map);
        }
        assert_eq!(wholes, 3);
    }
}
