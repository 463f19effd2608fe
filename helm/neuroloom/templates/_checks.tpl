{{/* Refuses what the schema cannot: values that would install, and then wait for ever. */}}
{{- define "neuroloom.check" -}}
{{- if gt (len .Release.Name) 47 }}
  {{- fail "KubeRay takes names of at most 47 characters. Shorten the release's name." }}
{{- end }}
{{- $ports := concat (values .Values.ports | toStrings) (list "6379" "8080" "8265" "44217" "52365") }}
{{- if ne (len $ports) (len (uniq $ports)) }}
  {{- fail "ports must differ from one another and from Ray's: 6379, 8080, 8265, 44217 and 52365." }}
{{- end }}
{{- range $name, $service := .Values.services }}
  {{- $groupName := ternary "gpu" "cpu" (gt (float64 $service.gpus) 0.0) }}
  {{- $group := get $.Values.workers $groupName }}
  {{- $memory := sub $group.memoryGib $.Values.workers.reservedMemoryGib }}
  {{- if eq (int $group.maxPods) 0 }}
    {{- fail (printf "services.%s runs in the %s group, but workers.%s.maxPods is 0." $name $groupName $groupName) }}
  {{- end }}
  {{- if or (gt (float64 $service.cpus) (float64 $group.cpus)) (gt (float64 $service.memoryGib) (float64 $memory)) }}
    {{- fail (printf "A replica of services.%s does not fit a pod of workers.%s, which offers %v CPUs and %v GiB." $name $groupName $group.cpus $memory) }}
  {{- end }}
{{- end }}
{{- end }}
