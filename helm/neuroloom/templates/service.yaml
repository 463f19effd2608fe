# KubeRay's own NAME-serve-svc also lists the workers, where no proxy listens.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "neuroloom.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "neuroloom.headSelector" . | nindent 4 }}
    # KubeRay sets this while the head's proxy is healthy, which it is not until the application has started.
    ray.io/serve: "true"
  ports:
    - name: serve-grpc
      port: {{ int .Values.ports.grpc }}
      targetPort: serve-grpc
