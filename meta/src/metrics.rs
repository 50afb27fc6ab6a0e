//! A meta member's metrics. Only the leader describes the cluster, so that nothing is counted twice.

use std::collections::HashMap;

use roost_api::{PROBLEM_KINDS, State, TenantStatus};
use roost_proto::backup::Schedule;
use roost_proto::cluster::Role;
use roost_runtime::clock::unix_ms;
use roost_telemetry::{MetricsSnapshot, OTHER_TENANTS, Source};

use crate::Meta;
use crate::view::{self, ClusterView};

fn measure_members(metrics: &mut MetricsSnapshot, view: &ClusterView) {
    let states = [(State::Live, "live"), (State::Suspect, "suspect"), (State::Dead, "dead")];
    for role in [Role::Meta, Role::Node, Role::Proxy] {
        for (state, name) in states {
            let members = view.map.members_in(role);
            let count = members.filter(|it| view.health.state(it.id) == state).count();
            let help = "Members, by whether they are heard from.";
            let labels = [("role", role.name()), ("state", name)];
            metrics.gauge("roost_cluster_members", help, &labels, count as f64);
        }
    }
    let problems = view.problems();
    for kind in PROBLEM_KINDS {
        let help = "Members with a bad clock, damage, a hung disk or a stopped replica.";
        let count = problems.iter().filter(|problem| problem.kind == kind).count();
        metrics.gauge("roost_cluster_problems", help, &[("kind", kind)], count as f64);
    }
}

impl Source for Meta {
    fn measure(&self, metrics: &mut MetricsSnapshot) {
        let is_leading = self.handle.group.leading_term().is_some() && self.knows_leader();
        metrics.gauge("roost_meta_leader", "1 on the meta leader.", &[], is_leading.into());
        self.host.measure(metrics, "meta");
        if !is_leading {
            return;
        }
        let stored = self.handle.stored();
        view::read(&self.handle, &stored, |view| measure_members(metrics, view));
        metrics.gauge("roost_cluster_tenants", "Tenants.", &[], stored.map.tenants.len() as f64);
        for (is_stalled, state) in [(false, "running"), (true, "stalled")] {
            let operations = stored.control.operations.iter();
            metrics.gauge(
                "roost_cluster_operations",
                "Moves, splits, repairs and the like that are under way.",
                &[("state", state)],
                operations.filter(|it| it.is_stalled == is_stalled).count() as f64,
            );
        }
        let schedules = stored.control.backups.schedules.iter();
        let schedules: HashMap<_, _> = schedules.map(|it| (it.tenant, it)).collect();
        for (tenant, label) in metrics.tenants(&stored.map) {
            schedules.get(&tenant.id).inspect(|schedule| measure_backups(metrics, schedule, label));
            // One at a time, since heartbeats wait while a view exists.
            let status = view::read(&self.handle, &stored, |view| view.tenant(tenant));
            measure_tenant(metrics, &status, label);
        }
    }
}

fn measure_backups(metrics: &mut MetricsSnapshot, schedule: &Schedule, label: &str) {
    let since_ms = schedule.last_good.as_ref().map_or(schedule.created_ms, |it| it.started_ms);
    let age_ms = unix_ms().saturating_sub(since_ms);
    let labels = [("tenant", label)];
    let help = "Schedules that have had no good backup for two periods.";
    let is_overdue = age_ms / 2 > schedule.every_ms;
    metrics.gauge("roost_tenant_backups_overdue", help, &labels, is_overdue.into());
    // A sum of ages would mean nothing.
    if label != OTHER_TENANTS {
        let help = "Since the last good scheduled backup began, or else since the schedule did.";
        metrics.gauge("roost_tenant_backup_age_seconds", help, &labels, age_ms as f64 / 1000.0);
    }
}

fn measure_tenant(metrics: &mut MetricsSnapshot, tenant: &TenantStatus, label: &str) {
    let settings = &tenant.settings;
    for (name, help, value) in [
        ("roost_tenant_keys", "Keys.", Some(tenant.keys)),
        ("roost_tenant_stored_bytes", "What counts against the storage quota.", Some(tenant.bytes)),
        ("roost_tenant_quota_request_units", "The quota, in RU per second.", settings.quota),
        ("roost_tenant_storage_quota_bytes", "The storage quota.", settings.storage_bytes),
    ] {
        value.inspect(|&value| metrics.gauge(name, help, &[("tenant", label)], value as f64));
    }
    let healthy = tenant.partitions.iter().filter(|it| it.healthy).count();
    let leaderless = tenant.partitions.iter().filter(|it| it.leader.is_none()).count();
    let degraded = tenant.partitions.len() - healthy - leaderless;
    for (state, count) in [("healthy", healthy), ("degraded", degraded), ("leaderless", leaderless)]
    {
        metrics.gauge(
            "roost_tenant_partitions",
            "Partitions. A degraded one has a leader, but is not fully replicated and caught up.",
            &[("tenant", label), ("state", state)],
            count as f64,
        );
    }
}
