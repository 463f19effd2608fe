{{- include "neuroloom.check" . }}
{{- /* Voxels go through the bucket, so the object store holds little. */}}
{{- $objectStoreBytes := mul 256 1024 1024 | quote }}
apiVersion: ray.io/v1
kind: RayService
metadata:
  name: {{ .Release.Name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "neuroloom.labels" . | nindent 4 }}
spec:
  # Runs pass to the new head only once the old one has gone.
  rayClusterDeletionDelaySeconds: 10
  serveConfigV2: |
    {{- include "neuroloom.serveConfig" . | nindent 4 }}
  rayClusterConfig:
    rayVersion: {{ quote .Values.image.rayVersion }}
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: {{ int .Values.workers.idleSeconds }}
      resources:
        requests:
          cpu: 500m
          memory: {{ include "neuroloom.gib" .Values.head.autoscalerMemoryGib }}
        limits:
          memory: {{ include "neuroloom.gib" .Values.head.autoscalerMemoryGib }}
      securityContext:
        {{- include "neuroloom.containerSecurity" . | nindent 8 }}
      volumeMounts:
        {{- include "neuroloom.scratchMounts" . | nindent 8 }}
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
        object-store-memory: {{ $objectStoreBytes }}
      template:
        {{- include "neuroloom.rayPod" (dict "root" . "name" "head" "group" .Values.head) | nindent 8 }}
    workerGroupSpecs:
      {{- range $name, $group := pick .Values.workers "cpu" "gpu" }}
      - groupName: {{ $name }}
        replicas: 0
        minReplicas: 0
        maxReplicas: {{ int $group.maxPods }}
        # KubeRay writes this back. Without it, the list would become KubeRay's, and Helm could not upgrade it.
        scaleStrategy: {}
        rayStartParams:
          num-cpus: {{ quote $group.cpus }}
          memory: {{ sub $group.memoryGib $.Values.workers.reservedMemoryGib | mul 1024 1024 1024 | quote }}
          object-store-memory: {{ $objectStoreBytes }}
          {{- if eq $name "cpu" }}
          # CPU services ask for a sliver of this, which keeps them off GPU pods.
          resources: '"{\"cpu_worker\": 1}"'
          {{- end }}
        template:
          {{- include "neuroloom.rayPod" (dict "root" $ "name" $name "group" $group) | nindent 10 }}
      {{- end }}
