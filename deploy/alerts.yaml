# Alert rules for Prometheus. Name this file in `rule_files`, and scrape the daemon as the job
# `stovetop`, with a token that may use every pool:
#
#   scrape_configs:
#     - job_name: stovetop
#       authorization: {credentials_file: /etc/prometheus/stovetop-token}
#       static_configs: [{targets: ["127.0.0.1:7450"]}]
#
# A token is shown only its own tasks, so the two rules on tasks need the one that adds them.
groups:
  - name: stovetop
    rules:
      - alert: StovetopDown
        expr: up{job="stovetop"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            The daemon at {{ $labels.instance }} cannot be scraped. Read its log, and start it; if
            it is up, check the scrape's token.

      - alert: StovetopClaimsFailing
        # The other codes are for a caller's own mistake or limit.
        expr: >-
          sum without (code) (rate(stovetop_claim_failures_total{
            code=~"timed_out|build_failed|no_isolation|busy|unavailable|internal"}[5m]))
          > 0.01 * sum without (tier) (rate(stovetop_claims_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            Over 1% of the claims on pool {{ $labels.pool }} get no lease. Run `stovetop status`
            for the cause, and mend its builds or raise the limit that it names.

      - alert: StovetopBuildsFailing
        expr: >-
          increase(stovetop_build_failures_total[5m]) > 0
          unless increase(stovetop_build_duration_seconds_count[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            Every build of pool {{ $labels.pool }} fails. Run `stovetop status` for the error, mend
            the template, and reload.

      - alert: StovetopClaimsWaiting
        expr: >-
          min_over_time(stovetop_claims_waiting[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            Claims keep waiting for pool {{ $labels.pool }}. Release the leases that are not in
            use, or raise max_leases, max_slots or max_builds.

      - alert: StovetopHitRateLow
        # A few claims prove nothing, and a pool of size 0 is meant to miss.
        expr: >-
          sum without (tier) (increase(stovetop_claims_total{tier=~"hot|warm"}[15m]))
          < 0.9 * (sum without (tier) (increase(stovetop_claims_total[15m])) >= 50)
          and max_over_time(stovetop_size_target_declared[15m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            Over 10% of the claims on pool {{ $labels.pool }} wait for a build. Raise its size or
            max_builds, or announce fan-outs; `stovetop simulate` gives the numbers.

      - alert: StovetopColdStartsFrequent
        expr: >-
          60 * rate(stovetop_cold_starts_total[5m]) > 10
          and max_over_time(stovetop_size_target_declared[5m]) > 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: >-
            Over ten claims a minute on pool {{ $labels.pool }} start cold. Raise its size or
            max_builds.

      - alert: StovetopHitsSlow
        # A hot slot needs no build, so this is the daemon's own slowness, or its cluster's.
        expr: >-
          increase(stovetop_claim_duration_seconds_bucket{tier="hot",le="0.1"}[10m])
          < ignoring (le)
          0.99 * (increase(stovetop_claim_duration_seconds_count{tier="hot"}[10m]) >= 100)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            Over 1% of the hot claims on pool {{ $labels.pool }} take more than 100 ms. Give the
            machine more processor time, or share the load among several daemons.

      - alert: StovetopPoolClamped
        expr: stovetop_size_target_effective < stovetop_size_target_declared
        for: 30m
        labels: {severity: info}
        annotations:
          summary: >-
            Pool {{ $labels.pool }} is kept below its size. Run `stovetop status` to see by which
            limit, and raise that or lower the size.

      - alert: StovetopResetsFailing
        expr: >-
          sum without (outcome) (increase(stovetop_resets_total{outcome="failed"}[15m]))
          > 0.5 * (sum without (outcome) (increase(stovetop_resets_total[15m])) >= 10)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            Most slots of pool {{ $labels.pool }} cannot be cleaned, and are built anew. Read the
            reset_failed events in /api/events, and mend their cause or turn reuse off.

      - alert: StovetopWorktreesHeld
        expr: stovetop_slots{state="held"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: >-
            Pool {{ $labels.pool }} holds worktrees with unsaved work. Find them with `stovetop
            status`, commit the work, and run `stovetop release PATH`.

      - alert: StovetopTasksBlocked
        expr: stovetop_tasks{state="blocked"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            Tasks of pool {{ $labels.pool }} wait for a person. Answer or retry them in `stovetop
            status --web`.

      - alert: StovetopTasksFailing
        expr: >-
          sum without (outcome) (increase(stovetop_task_outcomes_total{outcome="failed"}[30m])) >= 3
          unless sum without (outcome)
          (increase(stovetop_task_outcomes_total{outcome="done"}[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            Tasks of pool {{ $labels.pool }} fail, and none gets done. Run `stovetop task show ID`
            for the cause, mend it, and retry them.

      - alert: StovetopDescriptorsRunningOut
        expr: process_open_fds{job="stovetop"} > 0.8 * process_max_fds
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            The daemon at {{ $labels.instance }} is near its limit on open files. Raise LimitNOFILE
            in its unit, or lower max_slots.
