{{- define "neuroloom.scratchMounts" -}}
- {name: tmp, mountPath: /tmp}
- {name: home, mountPath: /home/neuroloom}
{{- end }}

{{- define "neuroloom.env" -}}
HOME: /home/neuroloom
NUMBA_CACHE_DIR: /tmp/numba
RAY_SERVE_GRPC_MAX_MESSAGE_SIZE: "1048576"
RAY_SERVE_HANDLE_AUTOSCALING_METRIC_PUSH_INTERVAL_S: "0.5"
RAY_SERVE_REPLICA_AUTOSCALING_METRIC_PUSH_INTERVAL_S: "0.5"
RAY_USAGE_STATS_ENABLED: "0"
# A replica reserves one core, but these libraries would size their pools by the node's.
OMP_NUM_THREADS: "1"
MKL_NUM_THREADS: "1"
OPENBLAS_NUM_THREADS: "1"
OPENCV_FOR_THREADS_NUM: "1"
# Huge pages for torch, whose networks otherwise lose much time to page faults.
THP_MEM_ALLOC_ENABLE: "1"
# Freed memory is kept for the next array. An idle replica gives it back.
GLIBC_TUNABLES: "glibc.malloc.hugetlb=1:glibc.malloc.arena_max=1:glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=1073741824"
{{- end }}

{{/* Takes `root`, the group's `name` (head, cpu or gpu) and its values as `group`. */}}
{{- define "neuroloom.rayPod" -}}
{{- $values := .root.Values }}
{{- $isHead := eq .name "head" -}}
metadata:
  labels:
    {{- include "neuroloom.selector" .root | nindent 4 }}
  annotations:
    # Ray removes idle pods itself, and packing busy ones onto fewer nodes would lose their tasks.
    cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
    {{- if not $isHead }}
    # KubeRay ignores a change to maxReplicas alone. This makes it one that it acts on.
    neuroloom/max-pods: {{ int .group.maxPods | quote }}
    {{- end }}
spec:
  serviceAccountName: {{ include "neuroloom.serviceAccount" .root | quote }}
  # Only the autoscaler calls Kubernetes. Workload Identity does not use this token.
  automountServiceAccountToken: {{ $isHead }}
  # The links of a Service named neuroloom would be NEUROLOOM_* variables.
  enableServiceLinks: false
  restartPolicy: Never
  securityContext:
    {{- include "neuroloom.podSecurity" 1000 | nindent 4 }}
  {{- with $values.image.pullSecrets }}
  imagePullSecrets:
    {{- range . }}
    - name: {{ quote . }}
    {{- end }}
  {{- end }}
  {{- with .group.nodeSelector }}
  nodeSelector: {{ toJson . }}
  {{- end }}
  {{- with .group.tolerations }}
  tolerations: {{ toJson . }}
  {{- end }}
  containers:
    - name: ray
      image: {{ $values.image.repository }}:{{ $values.image.tag | default .root.Chart.AppVersion }}-{{ ternary "cuda" "cpu" (eq .name "gpu") }}
      imagePullPolicy: {{ $values.image.pullPolicy }}
      securityContext:
        {{- include "neuroloom.containerSecurity" . | nindent 8 }}
      env:
        {{- range $name, $value := mergeOverwrite (include "neuroloom.env" . | fromYaml) $values.env }}
        - {name: {{ quote $name }}, value: {{ quote $value }}}
        {{- end }}
        {{- if $isHead }}
        - name: NEUROLOOM_TOKEN
          valueFrom:
            secretKeyRef:
              name: {{ include "neuroloom.tokenSecret" .root | quote }}
              key: {{ quote $values.token.key }}
      ports:
        - {name: gcs-server, containerPort: 6379}
        - {name: dashboard, containerPort: 8265}
        - {name: serve, containerPort: {{ int $values.ports.http }}}
        - {name: serve-grpc, containerPort: {{ int $values.ports.grpc }}}
        - {name: app-metrics, containerPort: {{ int $values.ports.metrics }}}
        {{- end }}
      resources:
        requests:
          cpu: {{ quote .group.cpus }}
          memory: {{ .group.memoryGib }}Gi
        # No CPU limit: throttling would delay Ray's heartbeats.
        limits:
          memory: {{ .group.memoryGib }}Gi
          {{- with .group.gpus }}
          nvidia.com/gpu: {{ quote . }}
          {{- end }}
      # KubeRay's own readiness probe asks each worker for a Serve proxy, and these have none.
      {{- range $probe, $failures := dict "startupProbe" 60 "readinessProbe" 6 "livenessProbe" 24 }}
      {{ $probe }}:
        httpGet: {path: /api/healthz, port: 52365}
        periodSeconds: 5
        timeoutSeconds: 5
        failureThreshold: {{ $failures }}
      {{- end }}
      volumeMounts:
        {{- include "neuroloom.scratchMounts" . | nindent 8 }}
  volumes:
    - {name: tmp, emptyDir: {}}
    - {name: home, emptyDir: {}}
{{- end }}
