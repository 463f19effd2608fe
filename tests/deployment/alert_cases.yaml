# For `promtool test rules`. There is one sample a minute; `0+5x60` rises by 5, 60 times.
rule_files:
  - ../../helm/neuroloom/rules/alerts.yaml
evaluation_interval: 1m
tests:
  - name: an idle release at zero replicas is healthy
    interval: 1m
    input_series:
      - series: up{job="neuroloom",namespace="lab"}
        values: 1+0x60
      - series: neuroloom_tasks_waiting{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+0x60
      - series: neuroloom_tasks_in_flight{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+0x60
      - series: neuroloom_gpus_reserved{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+0x60
      - series: neuroloom_tasks_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 500+0x60
      - series: neuroloom_task_failures_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 90+0x60
      - series: neuroloom_storage_retries_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 900+0x60
      - series: neuroloom_replicas{job="neuroloom",namespace="lab",service="segmenter",state="running"}
        values: 0+0x60
      - series: neuroloom_runs{job="neuroloom",namespace="lab",state="running"}
        values: 0+0x60
      - series: neuroloom_run_failure_timestamp_seconds{job="neuroloom",namespace="lab",run="gs://b/old"}
        values: -3600+0x60
      - series: neuroloom_runs_refused_total{job="neuroloom",namespace="lab"}
        values: 3+0x60
    promql_expr_test:
      - expr: count_over_time(ALERTS[60m])
        eval_time: 60m
        exp_samples: []

  - name: a busy release with a few retries is healthy
    interval: 1m
    input_series:
      - series: up{job="neuroloom",namespace="lab"}
        values: 1+0x60
      - series: neuroloom_tasks_waiting{job="neuroloom",namespace="lab",service="segmenter"}
        values: 7000-100x60
      - series: neuroloom_tasks_in_flight{job="neuroloom",namespace="lab",service="segmenter"}
        values: 8+0x60
      - series: neuroloom_gpus_reserved{job="neuroloom",namespace="lab",service="segmenter"}
        values: 4+0x60
      - series: neuroloom_tasks_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+100x60
      - series: neuroloom_task_failures_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+5x60
      - series: neuroloom_storage_retries_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+30x60
      - series: neuroloom_replicas{job="neuroloom",namespace="lab",service="segmenter",state="running"}
        values: 4+0x60
      - series: neuroloom_runs{job="neuroloom",namespace="lab",state="running"}
        values: 1+0x60
      - series: neuroloom_run_idle_seconds{job="neuroloom",namespace="lab",run="gs://b/a"}
        values: 20+0x60
      - series: neuroloom_runs_ended_total{job="neuroloom",namespace="lab",state="done"}
        values: 0+1x60
      - series: neuroloom_runs_ended_total{job="neuroloom",namespace="lab",state="cancelled"}
        values: 0+1x60
    promql_expr_test:
      - expr: count_over_time(ALERTS[60m])
        eval_time: 60m
        exp_samples: []

  - name: the head stops answering, while another namespace's answers
    interval: 1m
    input_series:
      - series: up{job="neuroloom",namespace="lab"}
        values: 1+0x4 0+0x20
      - series: up{job="neuroloom",namespace="other"}
        values: 1+0x25
    alert_rule_test:
      - {alertname: NeuroloomDown, eval_time: 14m, exp_alerts: []}
      - alertname: NeuroloomDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: lab}
            exp_annotations:
              summary: No Neuroloom head has answered Prometheus for 10 minutes.
              runbook_url: docs/runbook.md#neuroloomdown

  - name: the head pod is gone
    interval: 1m
    input_series:
      - series: up{job="neuroloom",namespace="lab"}
        values: 1+0x4 stale
    alert_rule_test:
      - {alertname: NeuroloomDown, eval_time: 14m, exp_alerts: []}
      - alertname: NeuroloomDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: neuroloom}
            exp_annotations:
              summary: No Neuroloom head has answered Prometheus for 10 minutes.
              runbook_url: docs/runbook.md#neuroloomdown

  - name: an upgrade's new head is slow to start
    interval: 1m
    input_series:
      - series: up{job="neuroloom",namespace="lab",pod="old"}
        values: 1+0x30
      - series: up{job="neuroloom",namespace="lab",pod="new"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: NeuroloomDown, eval_time: 30m, exp_alerts: []}

  - name: a run fails after ten minutes, and stays failed
    interval: 1m
    input_series:
      - series: neuroloom_run_failure_timestamp_seconds{job="neuroloom",namespace="lab",run="gs://b/a",lab="ada",stage="segment",step="affinities",error_type="TaskFailedError"}
        values: _x10 600+0x30
    alert_rule_test:
      - {alertname: NeuroloomRunFailed, eval_time: 9m, exp_alerts: []}
      - alertname: NeuroloomRunFailed
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: lab, run: 'gs://b/a', lab: ada, stage: segment, step: affinities}
            exp_annotations:
              summary: The run gs://b/a has failed in the step affinities.
              runbook_url: docs/runbook.md#neuroloomrunfailed
      - {alertname: NeuroloomRunFailed, eval_time: 26m, exp_alerts: []}

  - name: one server fails a tenth of its calls, and another only refuses bad ones
    interval: 1m
    input_series:
      - series: neuroloom_call_codes_total{job="neuroloom",namespace="lab",code="OK"}
        values: 0+90x30
      - series: neuroloom_call_codes_total{job="neuroloom",namespace="lab",code="UNAVAILABLE"}
        values: 0+10x30
      - series: neuroloom_call_codes_total{job="neuroloom",namespace="other",code="INTERNAL"}
        values: 0+0x30
      - series: neuroloom_call_codes_total{job="neuroloom",namespace="other",code="NOT_FOUND"}
        values: 0+50x30
    alert_rule_test:
      - {alertname: NeuroloomCallsFailing, eval_time: 14m, exp_alerts: []}
      - alertname: NeuroloomCallsFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: lab}
            exp_annotations:
              summary: Over one call in twenty has ended in a fault of the server for 15 minutes.
              runbook_url: docs/runbook.md#neuroloomcallsfailing

  - name: one of two runs stalls
    interval: 1m
    input_series:
      - series: neuroloom_run_idle_seconds{job="neuroloom",namespace="lab",run="gs://b/a"}
        values: 0+60x40
      - series: neuroloom_run_idle_seconds{job="neuroloom",namespace="lab",run="gs://b/c"}
        values: 20+0x40
    alert_rule_test:
      - {alertname: NeuroloomRunStalled, eval_time: 29m, exp_alerts: []}
      - alertname: NeuroloomRunStalled
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: lab, run: 'gs://b/a'}
            exp_annotations:
              summary: No task of gs://b/a has ended for over 30 minutes.
              runbook_url: docs/runbook.md#neuroloomrunstalled

  - name: a run is refused
    interval: 1m
    input_series:
      - series: neuroloom_runs_refused_total{job="neuroloom",namespace="lab"}
        values: 0+0x9 1+0x29
    alert_rule_test:
      - {alertname: NeuroloomRunQueueFull, eval_time: 9m, exp_alerts: []}
      - alertname: NeuroloomRunQueueFull
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: lab}
            exp_annotations:
              summary: A run was refused in the last 15 minutes, because the queue was full.
              runbook_url: docs/runbook.md#neuroloomrunqueuefull
      - {alertname: NeuroloomRunQueueFull, eval_time: 30m, exp_alerts: []}

  - name: one service's replica never starts, and another's takes ten minutes
    interval: 1m
    input_series:
      - series: neuroloom_tasks_waiting{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+0x30
      - series: neuroloom_tasks_in_flight{job="neuroloom",namespace="lab",service="segmenter"}
        values: 2+0x30
      - series: neuroloom_replicas{job="neuroloom",namespace="lab",service="segmenter",state="running"}
        values: 0+0x30
      - series: neuroloom_replicas{job="neuroloom",namespace="lab",service="segmenter",state="starting"}
        values: 2+0x30
      - series: neuroloom_tasks_waiting{job="neuroloom",namespace="lab",service="aligner"}
        values: 50+0x30
      - series: neuroloom_tasks_in_flight{job="neuroloom",namespace="lab",service="aligner"}
        values: 2+0x30
      - series: neuroloom_replicas{job="neuroloom",namespace="lab",service="aligner",state="running"}
        values: 0+0x9 1+0x20
    alert_rule_test:
      - {alertname: NeuroloomNoReplicas, eval_time: 19m, exp_alerts: []}
      - alertname: NeuroloomNoReplicas
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: lab, service: segmenter}
            exp_annotations:
              summary: The segmenter service has had tasks but no replica for 20 minutes.
              runbook_url: docs/runbook.md#neuroloomnoreplicas

  - name: one service fails every attempt, and another loses a pod once
    interval: 1m
    input_series:
      - series: neuroloom_tasks_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+0x30
      - series: neuroloom_task_failures_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+3x30
      - series: neuroloom_tasks_total{job="neuroloom",namespace="lab",service="aligner"}
        values: 0+1x30
      - series: neuroloom_task_failures_total{job="neuroloom",namespace="lab",service="aligner"}
        values: 0 8+0x29
    alert_rule_test:
      - {alertname: NeuroloomTasksFailing, eval_time: 14m, exp_alerts: []}
      - alertname: NeuroloomTasksFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: lab, service: segmenter}
            exp_annotations:
              summary: The segmenter service fails over one attempt for every ten tasks.
              runbook_url: docs/runbook.md#neuroloomtasksfailing

  - name: the bucket throttles two services
    interval: 1m
    input_series:
      - series: neuroloom_storage_retries_total{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0+45x30
      - series: neuroloom_storage_retries_total{job="neuroloom",namespace="lab",service="aligner"}
        values: 0+45x30
    alert_rule_test:
      - {alertname: NeuroloomStorageRetrying, eval_time: 14m, exp_alerts: []}
      - alertname: NeuroloomStorageRetrying
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: lab}
            exp_annotations:
              summary: Over one storage request a second has been retried for 15 minutes.
              runbook_url: docs/runbook.md#neuroloomstorageretrying

  - name: half a GPU stays held after the last run
    interval: 1m
    input_series:
      - series: neuroloom_gpus_reserved{job="neuroloom",namespace="lab",service="segmenter"}
        values: 0.5+0x49 0+0x9
      - series: neuroloom_runs{job="neuroloom",namespace="lab",state="running"}
        values: 1+0x9 0+0x49
    alert_rule_test:
      - {alertname: NeuroloomGpusIdle, eval_time: 39m, exp_alerts: []}
      - alertname: NeuroloomGpusIdle
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: lab}
            exp_annotations:
              summary: Replicas have held GPUs for 30 minutes while no run was running.
              runbook_url: docs/runbook.md#neuroloomgpusidle
      - {alertname: NeuroloomGpusIdle, eval_time: 51m, exp_alerts: []}
