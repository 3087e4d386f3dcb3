{{/* The config file: the value `config`, with the addresses, the certificate and the drain delay. */}}
{{- define "coalescer.config" -}}
{{- $config := deepCopy .Values.config }}
{{- $podHost := ternary "[::]" .Values.bindAddress (eq .Values.bindAddress "::") }}
{{- $host := ternary $podHost "127.0.0.1" (eq (include "coalescer.mode" .) "gateway") }}
{{- $_ := set $config "listen" (printf "%s:%d" $host (int .Values.ports.proxy)) }}
{{- $_ = set $config "admin" (printf "%s:%d" $podHost (int .Values.ports.admin)) }}
{{- range $target := $config.targets }}
{{- if and $target $target.listen }}
{{- $_ = set $target "listen" (printf "%s:%d" $host (int $target.listen)) }}
{{- end }}
{{- end }}
{{- if .Values.tls.secretName }}
{{- $_ = set $config "tls" (dict "cert" "/etc/coalescer-tls/tls.crt" "key" "/etc/coalescer-tls/tls.key") }}
{{- end }}
{{- with (.Values.tracing).endpoint }}
{{- $_ = set $config "tracing" (dict "endpoint" .) }}
{{- end }}
{{- if (.Values.rateLimitStore).secretName }}
{{- $_ = set $config "rate_limit_store" "${RATE_LIMIT_STORE}" }}
{{- end }}
{{- if .Values.sidecar.forward }}
{{- $forward := $config.forward | default dict }}
{{- $_ = set $forward "listen" (printf "127.0.0.1:%s" (include "coalescer.forwardPort" .)) }}
{{- $_ = set $forward "ca_dir" "/var/lib/coalescer" }}
{{- $_ = set $config "forward" $forward }}
{{- end }}
{{- $_ = set $config.drain "delay" (include "coalescer.drainDelay" .) }}
{{- toYaml $config }}
{{- end }}

{{/* A JSON object from each port's name to its number, for the ports that some target is on. */}}
{{- define "coalescer.proxyPorts" -}}
{{- $ports := dict }}
{{- $shared := int .Values.ports.proxy }}
{{- range $target := compact (values .Values.config.targets) }}
{{- $port := int ($target.listen | default $shared) }}
{{- $_ := set $ports (ternary "proxy" (printf "proxy-%d" $port) (eq $port $shared)) $port }}
{{- end }}
{{- toJson $ports }}
{{- end }}

{{/*
How long to go on serving after SIGTERM. A gateway waits for its endpoint to be withdrawn. A classic
sidecar is signalled together with the app and must outlast it; a native one is signalled after it.
*/}}
{{- define "coalescer.drainDelay" -}}
{{- if hasKey .Values.config.drain "delay" }}{{ .Values.config.drain.delay }}
{{- else if include "coalescer.isGateway" . }}5s
{{- else if .Values.sidecar.native }}0s
{{- else }}{{ int .Values.sidecar.appShutdownSeconds }}s
{{- end }}
{{- end }}

{{/* A duration such as 1.5m, in whole seconds, rounded up. */}}
{{- define "coalescer.seconds" -}}
{{- $units := dict "ms" 0.001 "s" 1 "m" 60 "h" 3600 "" 0 }}
{{- mulf (regexFind "^[0-9.]+" .) (get $units (regexFind "[a-z]*$" .)) | ceil | int }}
{{- end }}

{{- define "coalescer.terminationGracePeriodSeconds" -}}
{{- $wait := include "coalescer.seconds" (include "coalescer.drainDelay" .) | int }}
{{- if not (include "coalescer.isGateway" .) }}
{{- $app := int .Values.sidecar.appShutdownSeconds }}
{{- $wait = ternary (add $app $wait) (max $app $wait) .Values.sidecar.native }}
{{- end }}
{{- $timeToExit := 5 }}
{{- $needed := add $wait (include "coalescer.seconds" .Values.config.drain.timeout) $timeToExit }}
{{- $given := .Values.terminationGracePeriodSeconds }}
{{- if kindIs "invalid" $given }}{{ $needed }}
{{- else if ge (int $given) (int $needed) }}{{ int $given }}
{{- else }}
{{- fail (printf "terminationGracePeriodSeconds: %d would cut the drain short; use %d or more, or lower config.drain.timeout" (int $given) $needed) }}
{{- end }}
{{- end }}
