{{/* The rules that values.schema.json cannot state, or not with a helpful message. */}}
{{- define "coalescer.checks" -}}
{{- include "coalescer.checkConfig" . }}
{{- include "coalescer.checkSettings" . }}
{{- include "coalescer.checkSecrets" . }}
{{- include "coalescer.checkForward" . }}
{{- include "coalescer.checkMode" . }}
{{- include "coalescer.checkMonitoring" . }}
{{- $_ := include "coalescer.terminationGracePeriodSeconds" . }}
{{- end }}

{{- define "coalescer.checkConfig" -}}
{{- if not (compact (values (.Values.config.targets | default dict))) }}
{{- fail "config.targets: name at least one target, for example --set config.targets.graph.dialect=graph,config.targets.graph.upstream=https://graph.microsoft.com" }}
{{- end }}
{{- range $key, $value := dict "listen" "ports.proxy" "admin" "ports.admin" "tls" "tls.secretName" }}
{{- if hasKey $.Values.config $key }}
{{- fail (printf "config.%s: the chart sets this; use %s" $key $value) }}
{{- end }}
{{- end }}
{{- range $port := include "coalescer.proxyPorts" . | fromJson }}
{{- if eq (int $port) (int $.Values.ports.admin) }}
{{- fail (printf "ports.admin: %d is a port of the proxy too" (int $port)) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "coalescer.checkSecrets" -}}
{{- $urls := dict "rate_limit_store" .Values.config.rate_limit_store "forward.proxy" (.Values.config.forward | default dict).proxy }}
{{- $literal := list }}
{{- range $name, $target := .Values.config.targets }}
{{- $target = $target | default dict }}
{{- $_ := set $urls (printf "targets.%s.proxy" $name) $target.proxy }}
{{- $key := toString ($target.account_key | default "${}") }}
{{- if or (not (contains "${" $key)) (regexMatch ":-[^$}]" $key) }}
{{- $literal = append $literal (printf "targets.%s.account_key" $name) }}
{{- end }}
{{- end }}
{{- range $key, $url := $urls }}
{{- if regexMatch "//[^@]*:[^@{]*@" (toString $url) }}{{ $literal = append $literal $key }}{{ end }}
{{- end }}
{{- with $literal }}
{{- fail (printf "config.%s: a secret here would be stored in a ConfigMap; write ${NAME} and add NAME to secretEnv" (first .)) }}
{{- end }}
{{- $known := keys .Values.secretEnv }}
{{- range .Values.env }}{{ $known = append $known .name }}{{ end }}
{{- range regexFindAll "\\$?\\$\\{[^}]*\\}" (toJson .Values.config) -1 }}
{{- $name := trimPrefix "${" . | trimSuffix "}" }}
{{- if not (or (hasPrefix "$$" .) (contains ":-" .) (has $name $known) $.Values.envFrom) }}
{{- fail (printf "config: nothing sets %s; add %s to secretEnv or env" . $name) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "coalescer.checkForward" -}}
{{- $forward := .Values.config.forward | default dict }}
{{- if hasKey $forward "listen" }}
{{- fail "config.forward.listen: the chart sets this; use ports.forward" }}
{{- else if hasKey $forward "ca_dir" }}
{{- fail "config.forward.ca_dir: the chart sets this, to a volume that the app cannot read; leave it out" }}
{{- else if not .Values.sidecar.forward }}
{{- if $forward }}{{ fail "config.forward: the forward port is off; set sidecar.forward to true" }}{{ end }}
{{- else if include "coalescer.isGateway" . }}
{{- fail "sidecar.forward: needs mode: sidecar; a gateway's pods would each have an authority of their own" }}
{{- else }}
{{- $_ := include "coalescer.noProxy" . }}
{{- range $port := append (values (include "coalescer.proxyPorts" . | fromJson)) .Values.ports.admin }}
{{- if eq (int $port) (int (include "coalescer.forwardPort" $)) }}
{{- fail (printf "ports.forward: %d is another of the proxy's ports too; choose a free one" (int $port)) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{- define "coalescer.checkMode" -}}
{{- $gateway := .Values.gateway }}
{{- if include "coalescer.isGateway" . }}
{{- if gt (int $gateway.autoscaling.minReplicas) (int $gateway.autoscaling.maxReplicas) }}
{{- fail "gateway.autoscaling.minReplicas: is above maxReplicas" }}
{{- end }}
{{- else }}
{{- range list "autoscaling" "podDisruptionBudget" "networkPolicy" }}
{{- if (get $gateway .).enabled }}
{{- fail (printf "gateway.%s: needs mode: gateway; a sidecar's pods belong to the app's chart" .) }}
{{- end }}
{{- end }}
{{- $version := .Capabilities.KubeVersion.Version }}
{{- if and .Values.sidecar.native (semverCompare "<1.29.0-0" $version) }}
{{- fail (printf "sidecar.native: needs Kubernetes 1.29, but this is %s; set it to false" $version) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "coalescer.checkMonitoring" -}}
{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.serviceMonitor.enabled }}
{{- if not (include "coalescer.isGateway" .) }}
{{- fail "monitoring.serviceMonitor: a sidecar has no Service; use monitoring.podMonitor" }}
{{- else if $monitoring.podMonitor.enabled }}
{{- fail "monitoring: enable podMonitor or serviceMonitor; both would count every request twice" }}
{{- end }}
{{- else if and $monitoring.rules.enabled (not (or $monitoring.podMonitor.enabled $monitoring.rules.selector)) }}
{{- fail "monitoring.rules: would match no series; enable a monitor, or set monitoring.rules.selector" }}
{{- end }}
{{- end }}
