groups:
  - name: roost
    rules:
      - alert: RoostProcessDown
        expr: up{job="roost"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          description: "Look at its log, and at `roost status`."

      - alert: RoostNoMetaLeader
        expr: max by (job) (roost_meta_leader) == 0 or absent(roost_meta_leader{job="roost"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The meta group has no leader."
          description: "Clients are served, but nothing is repaired or changed. Start the missing meta members."

      - alert: RoostMemberDead
        expr: roost_cluster_members{state="dead"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} {{ $labels.role }} member(s) are dead."
          description: "`roost status` names them. Start or remove them."

      - alert: RoostPartitionLeaderless
        expr: roost_tenant_partitions{state="leaderless"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Tenant {{ $labels.tenant }} has partitions without a leader."
          description: "Their commands fail. Bring back a majority of their nodes."

      - alert: RoostPartitionDegraded
        expr: roost_tenant_partitions{state="degraded"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Tenant {{ $labels.tenant }} has partitions that are not fully replicated."
          description: "`roost status` shows the repair, or what it lacks."

      - alert: RoostOperationStalled
        expr: roost_cluster_operations{state="stalled"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An operation is past its timeout."
          description: "`roost status` shows what it waits for."

      - alert: RoostCommandsFailing
        expr: |
          sum by (job, tenant) (rate(roost_proxy_failures_total[5m]))
            / sum by (job, tenant) (rate(roost_proxy_commands_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of tenant {{ $labels.tenant }}'s commands get TRYAGAIN or TIMEOUT."
          description: "Check its partitions' leaders, and the network from proxies to nodes."

      - alert: RoostTenantRefused
        expr: sum by (job, tenant, limit) (rate(roost_proxy_refusals_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Tenant {{ $labels.tenant }} keeps hitting its {{ $labels.limit }} limit."
          description: "Raise the limit with `roost tenant set`, or tell the tenant's owner."

      - alert: RoostTenantSlow
        expr: |
          sum by (job, tenant, stage) (rate(roost_proxy_wait_seconds_total[5m]))
            / on (job, tenant) group_left
            sum by (job, tenant) (rate(roost_proxy_latency_seconds_count[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Tenant {{ $labels.tenant }}'s commands spend over 50 ms each in {{ $labels.stage }}."
          description: "docs/monitoring.md says what to do for each stage."

      - alert: RoostStorageQuotaNear
        expr: roost_tenant_stored_bytes{tenant!="(other)"} / roost_tenant_storage_quota_bytes > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Tenant {{ $labels.tenant }} has used over 90% of its storage."
          description: "At 100% its writes are refused, unless it evicts."

      - alert: RoostDiskFilling
        expr: roost_node_disk_free_bytes / roost_node_disk_bytes < 0.15
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has under 15% of its disk left."
          description: "Add a node or grow the disk before writes are refused."

      - alert: RoostDiskFull
        expr: roost_node_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of disk."
          description: "Grow the disk, delete data, or add a node."

      - alert: RoostTenantOverDiskShare
        expr: roost_node_over_disk_share > 0 unless on (instance) roost_node_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is low on disk, and refuses the writes of {{ $labels.tenant }}."
          description: "Grow the disk, delete data, or add a node. Smaller tenants are refused next."

      - alert: RoostDamageFound
        expr: max_over_time(roost_cluster_problems{kind="damage"}[1h]) > 0 or increase(roost_node_repairs_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A member has had to mend itself within the last hour."
          description: "`roost events --kind damage,fault` names it and the file. Check its disk."

      - alert: RoostNotMended
        expr: roost_cluster_problems{kind=~"damage|fault"} > 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} member(s) have not been able to mend their {{ $labels.kind }}."
          description: "`roost status` says what they wait for. See Damage in docs/operations.md."

      - alert: RoostDiskHung
        expr: roost_raft_disk_hung == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} does not answer."
          description: "Its peers go on without it. Mend the disk, or remove the member."

      - alert: RoostClockSkewed
        expr: abs(roost_clock_skew_seconds) > 0.5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The wall clock of {{ $labels.instance }} is {{ $value }} s off."
          description: "It goes by the time of its peers. Mend its time service."

      # Twice the default of --scrub-interval.
      - alert: RoostScrubBehind
        expr: roost_node_scrub_age_seconds > 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not read all of its data for 14 days."
          description: "Its scrub gets only what CPU and disk clients leave. Add a node."

      - alert: RoostSlowFsync
        expr: histogram_quantile(0.99, rate(roost_raft_fsync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Fsyncs on {{ $labels.instance }} take over 100 ms."
          description: "Check the disk, or drain the node."

      - alert: RoostCompactionBehind
        expr: roost_rocksdb_write_pressure > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "RocksDB on {{ $labels.instance }} is behind, so writes are being slowed."
          description: "Add a node, or give this one a faster disk."

      - alert: RoostFilesRunningOut
        expr: process_open_fds{job="roost"} / process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its open files."
          description: "Raise its limit on open files."

      - alert: RoostCertificateExpiring
        expr: roost_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.instance }} runs out within 14 days."
          description: "Renew it; see docs/security.md."

      - alert: RoostBackupOverdue
        expr: roost_tenant_backups_overdue > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Tenant {{ $labels.tenant }} has had no good backup for two periods."
          description: "See docs/backups.md."
