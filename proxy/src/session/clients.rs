//! CLIENT. It reaches only the same tenant's clients on this proxy.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use roost_redis::{Protocol, Reply, integer};

use super::{Answer, NOT_AN_INTEGER, SYNTAX_ERROR, Session, help, is_word, quoting};
use crate::client::Client;
use crate::routing::Tenant;

const MAX_LABEL_BYTES: usize = 4096;

/// Each is a pass over all of the tenant's clients.
const MAX_FILTERS: usize = 16;

fn is_label(text: &[u8]) -> bool {
    text.len() <= MAX_LABEL_BYTES && text.iter().all(u8::is_ascii_graphic)
}

/// A copy, so that it does not pin the input buffer.
pub fn client_name(name: &[u8]) -> Answer<Option<Bytes>> {
    if !is_label(name) {
        return Err(Reply::error(
            "ERR Client names cannot contain spaces, newlines or special characters.",
        ));
    }
    Ok((!name.is_empty()).then(|| Bytes::copy_from_slice(name)))
}

impl Session {
    pub(super) fn client_command(
        &self,
        tenant: &Tenant,
        subcommand: &str,
        args: &[Bytes],
    ) -> Answer {
        let everyone = || tenant.activity.clients.lock().values().cloned().collect::<Vec<_>>();
        let lines = |clients: &[Arc<Client>]| {
            let text: String = clients.iter().map(|client| describe(client, tenant)).collect();
            Reply::Verbatim(text.into())
        };
        Ok(match (subcommand, args) {
            ("help", _) => help("client"),
            ("id", _) => Reply::Integer(self.client.id),
            ("getname", _) => Reply::bulk_or_null(self.client.profile.lock().name.clone()),
            ("setname", [name]) => {
                self.client.profile.lock().name = client_name(name)?;
                Reply::OK
            }
            ("setinfo", [attribute, value]) => self.set_info(attribute, value)?,
            ("no-evict" | "no-touch", [switch])
                if is_word(switch, "on") || is_word(switch, "off") =>
            {
                Reply::OK
            }
            ("info", _) => lines(std::slice::from_ref(&self.client)),
            ("list", []) => lines(&everyone()),
            ("list", [filter, _]) if is_word(filter, "type") => {
                lines(&select(everyone(), args, tenant)?)
            }
            ("list", [filter, ids @ ..]) if is_word(filter, "id") && !ids.is_empty() => {
                let ids = ids.iter().map(|id| integer::parse(id)).collect::<Option<HashSet<_>>>();
                let ids = ids.ok_or(Reply::error("ERR Invalid client ID"))?;
                let mut found = everyone();
                found.retain(|client| ids.contains(&client.id));
                lines(&found)
            }
            ("kill", [address]) => {
                let found = select(everyone(), &["addr".into(), address.clone()], tenant)?;
                found.first().ok_or(Reply::error("ERR No such client"))?.close.requested.cancel();
                Reply::OK
            }
            ("kill", filters) => {
                let mut found = select(everyone(), filters, tenant)?;
                let includes_me = |it: &[Bytes]| is_word(&it[0], "skipme") && is_word(&it[1], "no");
                if !filters.chunks(2).any(includes_me) {
                    found.retain(|client| client.id != self.client.id);
                }
                found.iter().for_each(|client| client.close.requested.cancel());
                Reply::count(found.len())
            }
            ("unblock", [id, how @ ..]) if how.len() <= 1 => unblock(tenant, id, how.first())?,
            _ => return Err(SYNTAX_ERROR),
        })
    }

    /// Libraries announce themselves as they connect.
    fn set_info(&self, attribute: &[u8], value: &[u8]) -> Answer {
        let known = ["lib-name", "lib-ver"].iter().position(|known| is_word(attribute, known));
        let known = known.ok_or_else(|| quoting("ERR Unrecognized option '", attribute, "'"))?;
        if !is_label(value) {
            let rule = " cannot contain spaces, newlines or special characters.";
            return Err(quoting("ERR ", attribute, rule));
        }
        self.client.profile.lock().library[known] = String::from_utf8_lossy(value).into();
        Ok(Reply::OK)
    }
}

fn select(
    mut clients: Vec<Arc<Client>>,
    filters: &[Bytes],
    tenant: &Tenant,
) -> Answer<Vec<Arc<Client>>> {
    if filters.len() > 2 * MAX_FILTERS {
        return Err(SYNTAX_ERROR);
    }
    for filter in filters.chunks(2) {
        let [name, value] = filter else { return Err(SYNTAX_ERROR) };
        let is_subscriber = |client: &Client| client.profile.lock().subscriptions != [0; 3];
        match &name.to_ascii_lowercase()[..] {
            b"id" => {
                let id = integer::parse(value).filter(|&id| id > 0);
                let id = id.ok_or(Reply::error("ERR client-id should be greater than 0"))?;
                clients.retain(|client| client.id == id);
            }
            b"addr" => clients.retain(|client| client.address.to_string() == *value),
            b"laddr" => clients.retain(|client| client.local_address.to_string() == *value),
            b"user" if tenant.intent.name == *value => {}
            b"user" => return Err(quoting("ERR No such user '", value, "'")),
            b"type" => match &value.to_ascii_lowercase()[..] {
                b"normal" => clients.retain(|client| !is_subscriber(client)),
                b"pubsub" => clients.retain(|client| is_subscriber(client)),
                b"master" | b"replica" | b"slave" => clients.clear(),
                _ => return Err(quoting("ERR Unknown client type '", value, "'")),
            },
            b"skipme" if is_word(value, "yes") || is_word(value, "no") => {}
            _ => return Err(SYNTAX_ERROR),
        }
    }
    Ok(clients)
}

fn unblock(tenant: &Tenant, id: &[u8], how: Option<&Bytes>) -> Answer {
    let with_error = how.is_some_and(|how| is_word(how, "error"));
    if how.is_some_and(|how| !with_error && !is_word(how, "timeout")) {
        return Err(Reply::error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"));
    }
    let id = integer::parse(id).ok_or(NOT_AN_INTEGER)?;
    let client = tenant.activity.clients.lock().get(&id).cloned();
    let Some(client) = client else { return Ok(Reply::flag(false)) };
    let mut profile = client.profile.lock();
    profile.unblock_with_error = profile.is_blocked.then_some(with_error);
    client.wakeup.notify_one();
    Ok(Reply::flag(profile.is_blocked))
}

/// Fields about Redis's buffers are there, as zeros, because client libraries expect them.
fn describe(client: &Client, tenant: &Tenant) -> String {
    let profile = client.profile.lock();
    let [channels, patterns, shard_channels] = profile.subscriptions;
    let states = [
        (profile.is_monitor, 'O'),
        (profile.subscriptions != [0; 3], 'P'),
        (profile.queued.is_some(), 'x'),
        (profile.is_blocked, 'b'),
    ];
    let flags: String = states.iter().filter(|state| state.0).map(|state| state.1).collect();
    format!(
        "id={} addr={} laddr={} fd=0 name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} \
         ssub={shard_channels} multi={} qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem=0 \
         tot-mem=0 events=r cmd={} user={} redir=-1 resp={} lib-name={} lib-ver={}\n",
        client.id,
        client.address,
        client.local_address,
        String::from_utf8_lossy(profile.name.as_deref().unwrap_or_default()),
        client.connected.elapsed().as_secs(),
        profile.last_active.unwrap_or(client.connected).elapsed().as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        profile.table,
        profile.queued.map_or(-1, |queued| queued as i64),
        profile.last_command.unwrap_or("NULL"),
        tenant.intent.name,
        if profile.protocol == Protocol::Resp3 { 3 } else { 2 },
        profile.library[0],
        profile.library[1],
    )
}
