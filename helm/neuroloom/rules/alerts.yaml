# Each alert has a section in docs/runbook.md, and the chart puts monitoring.runbookUrl in the links.
# Series are summed by namespace, because two heads report during an upgrade.
groups:
  - name: neuroloom
    rules:
      - alert: NeuroloomDown
        expr: max by (namespace) (up{job="neuroloom"}) == 0 or absent(up{job="neuroloom"})
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: No Neuroloom head has answered Prometheus for 10 minutes.
          runbook_url: docs/runbook.md#neuroloomdown

      - alert: NeuroloomRunFailed
        expr: |
          time() - max by (namespace, run, lab, stage, step) (
            neuroloom_run_failure_timestamp_seconds{job="neuroloom"}
          ) < 15 * 60
        labels:
          severity: warning
        annotations:
          summary: The run {{ $labels.run }} has failed in the step {{ $labels.step }}.
          runbook_url: docs/runbook.md#neuroloomrunfailed

      - alert: NeuroloomRunStalled
        expr: min by (namespace, run) (neuroloom_run_idle_seconds{job="neuroloom"}) > 30 * 60
        labels:
          severity: warning
        annotations:
          summary: No task of {{ $labels.run }} has ended for over 30 minutes.
          runbook_url: docs/runbook.md#neuroloomrunstalled

      - alert: NeuroloomRunQueueFull
        expr: sum by (namespace) (increase(neuroloom_runs_refused_total{job="neuroloom"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: A run was refused in the last 15 minutes, because the queue was full.
          runbook_url: docs/runbook.md#neuroloomrunqueuefull

      - alert: NeuroloomCallsFailing
        expr: |
          sum by (namespace) (
            rate(neuroloom_call_codes_total{job="neuroloom", code=~"INTERNAL|UNAVAILABLE|UNKNOWN"}[10m])
          )
          > 0.05 * sum by (namespace) (rate(neuroloom_call_codes_total{job="neuroloom"}[10m]))
        # Longer than the window, so that one lost replica does not fire it.
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Over one call in twenty has ended in a fault of the server for 15 minutes.
          runbook_url: docs/runbook.md#neuroloomcallsfailing

      - alert: NeuroloomNoReplicas
        expr: |
          sum by (namespace, service) (
            neuroloom_tasks_waiting{job="neuroloom"} + neuroloom_tasks_in_flight{job="neuroloom"}
          ) > 0
          and
          sum by (namespace, service) (neuroloom_replicas{job="neuroloom", state="running"}) == 0
        # Long enough for a new GPU node to start and pull the image.
        for: 20m
        labels:
          severity: critical
        annotations:
          summary: The {{ $labels.service }} service has had tasks but no replica for 20 minutes.
          runbook_url: docs/runbook.md#neuroloomnoreplicas

      - alert: NeuroloomTasksFailing
        expr: |
          sum by (namespace, service) (rate(neuroloom_task_failures_total{job="neuroloom"}[10m]))
          > 0.1 * sum by (namespace, service) (rate(neuroloom_tasks_total{job="neuroloom"}[10m]))
        # Longer than the window, so that one lost pod does not fire it.
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The {{ $labels.service }} service fails over one attempt for every ten tasks.
          runbook_url: docs/runbook.md#neuroloomtasksfailing

      - alert: NeuroloomStorageRetrying
        expr: sum by (namespace) (rate(neuroloom_storage_retries_total{job="neuroloom"}[5m])) > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Over one storage request a second has been retried for 15 minutes.
          runbook_url: docs/runbook.md#neuroloomstorageretrying

      - alert: NeuroloomGpusIdle
        expr: |
          sum by (namespace) (neuroloom_gpus_reserved{job="neuroloom"}) > 0
          and
          sum by (namespace) (neuroloom_runs{job="neuroloom", state="running"}) == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Replicas have held GPUs for 30 minutes while no run was running.
          runbook_url: docs/runbook.md#neuroloomgpusidle
