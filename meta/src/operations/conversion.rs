//! Makes a single tenant sharded. It is split only once every node and proxy knows that.

use roost_proto::cluster::Role;
use roost_proto::meta::Conversion;
use roost_proto::{MemberId, TenantId};

use crate::edit::{Editor, Reason};

/// Only the flag changes. Commands over several slots are refused from then on, so that a split
/// changes nothing for clients.
pub fn make_sharded(editor: &mut Editor, tenant: TenantId) {
    let converted = editor.tenant_mut(tenant);
    converted.sharded = true;
    let what = format!("make {} sharded", converted.name);
    let version = editor.map().version;
    editor.draft.control_mut().conversions.push(Conversion { tenant, version });
    editor.record("convert", Some(tenant), what, Reason::asked());
}

/// A node or proxy that may be serving the tenant as a single one.
pub fn unaware_member(editor: &Editor, tenant: TenantId) -> Option<MemberId> {
    let conversion = editor.draft.control.conversions.iter().find(|it| it.tenant == tenant)?;
    let members = editor.map().members.iter().filter(|member| member.role() != Role::Meta);
    members.map(|member| member.id).find(|&member| {
        editor.health.observed.version_in_force(member) < conversion.version
            && !editor.is_dead(member)
    })
}

pub fn forget_done(editor: &mut Editor) {
    let mut open = editor.draft.control.conversions.clone();
    open.retain(|conversion| unaware_member(editor, conversion.tenant).is_some());
    if open.len() != editor.draft.control.conversions.len() {
        editor.draft.control_mut().conversions = open;
    }
}
