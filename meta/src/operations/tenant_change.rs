//! Changes a tenant. A new pool or number of partitions starts an operation.

use roost_api::{AdminError, CredentialChange, MAIN_CREDENTIAL, TenantChange};

use super::{conversion, relocate, repartition};
use crate::edit::credentials::{self, Hashed};
use crate::edit::{Editor, Reason, Result, settings};

pub fn change_tenant(
    editor: &mut Editor,
    name: &str,
    change: &TenantChange,
    password: Option<Hashed>,
) -> Result<()> {
    let id = editor.find_tenant(name)?.id;
    let now_ms = editor.draft.now_ms;
    if password.is_some() {
        let rotation = CredentialChange { overlap_ms: change.overlap_ms, ..Default::default() };
        credentials::set(editor, name, MAIN_CREDENTIAL, &rotation, password)?;
    }
    let tenant = editor.tenant_mut(id);
    settings::change(tenant, &change.settings, now_ms)?;
    match (tenant.sharded, change.sharded) {
        (false, Some(true)) => conversion::make_sharded(editor, id),
        (true, Some(false)) => {
            return Err(AdminError::conflict("a sharded tenant cannot become single again"));
        }
        _ => {}
    }
    if let Some(pool) = &change.pool {
        relocate::start(editor, id, pool, Reason::asked())?;
    }
    if let Some(count) = change.partitions {
        repartition::start(editor, id, count, Reason::asked())?;
    }
    Ok(())
}
