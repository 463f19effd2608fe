{{- define "neuroloom.serveConfig" -}}
# A proxy on a worker would keep its pod alive for as long as a client watched a run.
proxy_location: HeadOnly
http_options:
  host: 0.0.0.0
  port: {{ int .Values.ports.http }}
grpc_options:
  port: {{ int .Values.ports.grpc }}
  grpc_servicer_functions:
    - neuroloom.v1.aligner_pb2_grpc.add_AlignerServiceServicer_to_server
    - neuroloom.v1.segmenter_pb2_grpc.add_SegmenterServiceServicer_to_server
    - neuroloom.v1.agglomerator_pb2_grpc.add_AgglomeratorServiceServicer_to_server
    - neuroloom.v1.synapse_detector_pb2_grpc.add_SynapseDetectorServiceServicer_to_server
    - neuroloom.v1.morphology_pb2_grpc.add_MorphologyServiceServicer_to_server
    - neuroloom.v1.classifier_pb2_grpc.add_ClassifierServiceServicer_to_server
    - neuroloom.v1.connectome_pb2_grpc.add_ConnectomeServiceServicer_to_server
    - neuroloom.v1.pipeline_pb2_grpc.add_PipelineServiceServicer_to_server
    - grpc_health.v1.health_pb2_grpc.add_HealthServicer_to_server
logging_config:
  encoding: JSON
  log_level: WARNING
  enable_access_log: false
applications:
  - name: neuroloom
    import_path: neuroloom.serving.application:build
    args:
      roots: {{ toJson .Values.roots }}
      max_runs: {{ int .Values.maxRuns }}
      max_queued_runs: {{ int .Values.maxQueuedRuns }}
      idle_seconds: {{ toJson .Values.idleSeconds }}
      metrics_host: {{ quote .Values.metricsHost }}
      metrics_port: {{ int .Values.ports.metrics }}
      log_file: {{ quote .Values.logFile }}
      {{- if .Values.tokensFile.existingSecret }}
      tokens_file: /etc/neuroloom/tokens/tokens.yaml
      {{- end }}
      processor_hour_price: {{ toJson .Values.prices.processorHour }}
      gpu_hour_price: {{ toJson .Values.prices.gpuHour }}
      cpu_resource: cpu_worker
      {{- $cpu := .Values.workers.cpu }}
      {{- $cpuMemory := sub $cpu.memoryGib .Values.workers.reservedMemoryGib }}
      services:
        {{- range $name, $service := .Values.services }}
        {{ $name }}:
          max_replicas: {{ int $service.maxReplicas }}
          {{- if gt (float64 $service.gpus) 0.0 }}
          {{- if or (eq (int $cpu.maxPods) 0) (gt (float64 $service.cpus) (float64 $cpu.cpus)) (gt (float64 $service.memoryGib) (float64 $cpuMemory)) }}
          # No CPU pod can hold a replica.
          cpu_replicas: 0
          {{- else if hasKey $service "cpuReplicas" }}
          cpu_replicas: {{ int $service.cpuReplicas }}
          {{- end }}
          {{- end }}
          cpus: {{ $service.cpus }}
          gpus: {{ $service.gpus }}
          memory_gib: {{ $service.memoryGib }}
        {{- end }}
{{- end }}
