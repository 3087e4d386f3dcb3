{{/* The pieces of a pod. The gateway's Deployment and an app's chart include the same ones. */}}

{{- define "coalescer.container" -}}
{{- $admin := int .Values.ports.admin }}
{{- $tracingEnv := include "coalescer.tracingEnv" . | fromJson }}
{{- $secretEnv := deepCopy (.Values.secretEnv | default dict) }}
{{- with .Values.rateLimitStore }}
{{- if .secretName }}
{{- $_ := set $secretEnv "RATE_LIMIT_STORE" (dict "name" .secretName "key" (.key | default "url")) }}
{{- end }}
{{- end }}
{{- $image := .Values.image -}}
name: coalescer
{{- if $image.digest }}
image: {{ printf "%s@%s" $image.repository $image.digest | quote }}
{{- else }}
image: {{ printf "%s:%s" $image.repository ($image.tag | default .Chart.AppVersion) | quote }}
{{- end }}
imagePullPolicy: {{ $image.pullPolicy }}
args: [serve, --config, /etc/coalescer/config.yaml]
{{- if or $secretEnv .Values.env $tracingEnv }}
env:
  {{- range $name, $reference := $secretEnv }}
  - name: {{ $name | quote }}
    valueFrom:
      secretKeyRef:
        {{- toYaml $reference | nindent 8 }}
  {{- end }}
  {{- with .Values.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
  {{- range $name, $value := $tracingEnv }}
  - name: {{ $name }}
    value: {{ $value | quote }}
  {{- end }}
{{- end }}
{{- with .Values.envFrom }}
envFrom:
  {{- toYaml . | nindent 2 }}
{{- end }}
ports:
  - name: coalescer-admin
    containerPort: {{ $admin }}
  {{- if include "coalescer.isGateway" . }}
  {{- range $name, $port := include "coalescer.proxyPorts" . | fromJson }}
  - name: {{ $name }}
    containerPort: {{ $port }}
  {{- end }}
  {{- end }}
startupProbe:
  {{- include "coalescer.probe" (list . "/readyz") | nindent 2 }}
  {{- toYaml .Values.probes.startup | nindent 2 }}
livenessProbe:
  {{- include "coalescer.probe" (list . "/healthz") | nindent 2 }}
  {{- toYaml .Values.probes.liveness | nindent 2 }}
{{- if include "coalescer.isGateway" . }}
readinessProbe:
  {{- include "coalescer.probe" (list . "/readyz") | nindent 2 }}
  {{- toYaml .Values.probes.readiness | nindent 2 }}
{{- end }}
{{- with .Values.resources }}
resources:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.securityContext }}
securityContext:
  {{- toYaml . | nindent 2 }}
{{- end }}
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - name: coalescer-config
    mountPath: /etc/coalescer
    readOnly: true
  {{- if .Values.tls.secretName }}
  - name: coalescer-tls
    mountPath: /etc/coalescer-tls
    readOnly: true
  {{- end }}
  {{- if .Values.sidecar.forward }}
  - name: coalescer-authority
    mountPath: /var/lib/coalescer
  - name: coalescer-trust
    mountPath: /var/lib/coalescer/public
  {{- end }}
  {{- with .Values.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* A JSON object of the OTEL_* variables, less those that `env` or `secretEnv` sets. */}}
{{- define "coalescer.tracingEnv" -}}
{{- $variables := dict }}
{{- if or (.Values.tracing).endpoint (hasKey .Values.config "tracing") }}
{{- $tracing := .Values.tracing | default dict }}
{{- $_ := set $variables "OTEL_SERVICE_NAME" ($tracing.serviceName | default (include "coalescer.fullname" .)) }}
{{- if lt (float64 (dig "sampleRatio" 1 $tracing)) 1.0 }}
{{- $_ = set $variables "OTEL_TRACES_SAMPLER" "parentbased_traceidratio" }}
{{- $_ = set $variables "OTEL_TRACES_SAMPLER_ARG" (toString $tracing.sampleRatio) }}
{{- end }}
{{- range .Values.env }}{{ $_ = unset $variables .name }}{{ end }}
{{- range keys .Values.secretEnv }}{{ $_ = unset $variables . }}{{ end }}
{{- end }}
{{- toJson $variables }}
{{- end }}

{{/*
A sidecar asks itself, because Istio sends an httpGet probe to its own proxy, which may not start
until this one has. The script needs only the image's Python, and imports next to nothing.
*/}}
{{- define "coalescer.probe" -}}
{{- $port := int (first .).Values.ports.admin }}
{{- if include "coalescer.isGateway" (first .) -}}
httpGet: {path: {{ last . }}, port: {{ $port }}}
{{- else -}}
exec:
  command:
    - python3
    - -ISc
    - |
      import socket, sys
      admin = socket.create_connection(("127.0.0.1", {{ $port }}), timeout=60)
      admin.sendall(b"GET {{ last . }} HTTP/1.0\r\n\r\n")
      sys.exit(b" 200 " not in admin.makefile("rb").readline())
{{- end }}
{{- end }}

{{/* Items for the pod's `initContainers`. Empty unless the sidecar is native. */}}
{{- define "coalescer.sidecar.native" -}}
{{- if and .Values.sidecar.native (not (include "coalescer.isGateway" .)) -}}
- {{ include "coalescer.container" . | indent 2 | trim }}
  restartPolicy: Always
{{- end }}
{{- end }}

{{/*
Items for the start of the pod's `containers`. Empty unless the sidecar is classic.
The kubelet starts the next container only when this one's postStart hook has returned.
*/}}
{{- define "coalescer.sidecar.classic" -}}
{{- if not (or .Values.sidecar.native (include "coalescer.isGateway" .)) -}}
- {{ include "coalescer.container" . | indent 2 | trim }}
  lifecycle:
    postStart:
      exec:
        command: [wait-ready, --port, {{ int .Values.ports.admin | quote }}]
{{- end }}
{{- end }}

{{- define "coalescer.volumes" -}}
- name: coalescer-config
  configMap:
    name: {{ include "coalescer.configName" . }}
{{- with .Values.tls.secretName }}
- name: coalescer-tls
  secret:
    secretName: {{ . | quote }}
{{- end }}
{{- if .Values.sidecar.forward }}
{{- /* Both outlast a container's restart. The key has its own, which the app does not mount. */}}
- name: coalescer-authority
  emptyDir: {medium: Memory, sizeLimit: 1Mi}
- name: coalescer-trust
  emptyDir: {medium: Memory, sizeLimit: 8Mi}
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* What the PodMonitor selects. It leaves the app's own app.kubernetes.io labels alone. */}}
{{- define "coalescer.podLabels" -}}
coalescer/instance: {{ include "coalescer.fullname" . | quote }}
{{- end }}

{{- define "coalescer.podAnnotations" -}}
{{- if .Values.restartOnConfigChange -}}
coalescer/config-checksum: {{ include "coalescer.config" . | sha256sum | quote }}
{{- end }}
{{- end }}
