{{/* What the app needs in order to use the sidecar's forward port. */}}

{{/* `helm upgrade --reuse-values` leaves out defaults that the installed chart did not have. */}}
{{- define "coalescer.forwardPort" -}}
{{- .Values.ports.forward | default 8081 | int }}
{{- end }}

{{/*
The `env` and `volumeMounts` of the app's container. It takes this chart's context, or, for an app
with some of its own, (dict "proxy" CONTEXT "env" LIST "volumeMounts" LIST).
*/}}
{{- define "coalescer.app" -}}
{{- $proxy := .proxy | default . }}
{{- $env := .env | default list }}
{{- $mounts := .volumeMounts | default list }}
{{- if $proxy.Values.sidecar.forward }}
{{- $variables := include "coalescer.appVariables" $proxy | fromYaml }}
{{- range $env }}
{{- if hasKey $variables .name }}
{{- fail (printf "sidecar.forward: sets the app's %s, which the app sets too; leave it out, and use sidecar.noProxy, config.forward.proxy or the sidecar's own SSL_CERT_FILE" .name) }}
{{- end }}
{{- end }}
{{- $optional := include "coalescer.clientVariables" $proxy | fromYaml }}
{{- range $proxy.Values.sidecar.skipVariables }}
{{- $_ := unset $optional . }}
{{- end }}
{{- $own := list }}
{{- range $env }}
{{- $own = append $own (include "coalescer.joinedVariable" (dict "own" . "ours" (get $optional .name)) | fromYaml) }}
{{- $_ := unset $optional .name }}
{{- /* Clients differ on which of the two spellings wins. */}}
{{- if eq (lower .name) "http_proxy" }}{{ $optional = omit $optional "HTTP_PROXY" "http_proxy" }}{{ end }}
{{- end }}
{{- $added := list }}
{{- range $name, $value := merge $variables $optional }}
{{- $added = append $added (dict "name" $name "value" $value) }}
{{- end }}
{{- $env = concat $added $own }}
{{- /* wgetrc and php.ini name the bundle by its path in the sidecar. */}}
{{- range list "/etc/coalescer-trust" "/var/lib/coalescer/public" }}
{{- $mounts = append $mounts (dict "name" "coalescer-trust" "mountPath" . "readOnly" true) }}
{{- end }}
{{- end }}
{{- toYaml (dict "env" $env "volumeMounts" $mounts) }}
{{- end }}

{{- define "coalescer.hasPlainTarget" -}}
{{- range compact (values .Values.config.targets) }}
{{- if not (hasPrefix "https://" .upstream) }}true{{ end }}
{{- end }}
{{- end }}

{{- define "coalescer.appVariables" -}}
{{- $proxies := list "HTTPS_PROXY" }}
{{- if include "coalescer.hasPlainTarget" . }}{{ $proxies = append $proxies "HTTP_PROXY" }}{{ end }}
{{- range $name := $proxies }}
{{- range list $name (lower $name) }}
{{ . }}: http://127.0.0.1:{{ include "coalescer.forwardPort" $ }}
{{- end }}
{{- end }}
NO_PROXY: {{ include "coalescer.noProxy" . | quote }}
no_proxy: {{ include "coalescer.noProxy" . | quote }}
NODE_USE_ENV_PROXY: "1"
{{- range list "SSL_CERT_FILE" "REQUESTS_CA_BUNDLE" "CURL_CA_BUNDLE" "NODE_EXTRA_CA_CERTS" }}
{{ . }}: /etc/coalescer-trust/bundle.pem
{{- end }}
{{- end }}

{{/*
The pod itself, the cluster's names and API server, and the address that gives out managed
identities. An entry that covers a target is left out, or that target's calls would pass us by.
*/}}
{{- define "coalescer.noProxy" -}}
{{- $entries := list "localhost" "127.0.0.1" "::1" ".svc" ".cluster.local" "$(KUBERNETES_SERVICE_HOST)" "kubernetes.default.svc" "kubernetes.default.svc.cluster.local" "169.254.169.254" }}
{{- range $name, $target := .Values.config.targets }}
{{- if $target }}
{{- $upstream := regexReplaceAll `\$\{\w+:-([^}]*)\}` $target.upstream "${1}" }}
{{- $authority := regexReplaceAll "^https?://|/.*" $upstream "" }}
{{- $written := regexReplaceAll `\$\{[^}]*\}` $target.upstream "*" }}
{{- if regexMatch `^(https?://)?[^/]*\*(:[0-9]+)?(/|$)` $written }}
{{- /* The end of the host is not known here, so it may be one of the cluster's. */}}
{{- $entries = without $entries ".svc" ".cluster.local" }}
{{- end }}
{{- range $host := compact (list (regexReplaceAll ":[0-9]+$" $authority "") $target.host) }}
{{- $host = toString $host | lower | trimAll "[]." }}
{{- range $entry := concat $entries ($.Values.sidecar.noProxy | default list) }}
{{- $covered := regexReplaceAll "^([^:]+):[0-9]+$" $entry "${1}" | lower | trimAll "*." }}
{{- if or (eq $entry "*") (hasSuffix (print "." $covered) (print "." $host)) }}
{{- if has $entry ($.Values.sidecar.noProxy | default list) }}
{{- fail (printf "sidecar.noProxy: %s covers the target %s, whose calls would not reach the proxy" $entry $name) }}
{{- end }}
{{- $entries = without $entries $entry }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- /* axios sends a request to the proxy by itself, and Node would proxy that once more. */}}
{{- if not (has "127.0.0.1" $entries) }}
{{- $entries = append $entries (print "127.0.0.1:" (include "coalescer.forwardPort" .)) }}
{{- end }}
{{- concat $entries (.Values.sidecar.noProxy | default list) | uniq | join "," }}
{{- end }}

{{/*
An app reads its bundle and its variables once, and they depend on the targets' hosts. So other
hosts go into another ConfigMap, which only new pods mount.
*/}}
{{- define "coalescer.configName" -}}
{{- include "coalescer.fullname" . }}
{{- if and .Values.sidecar.forward (not (include "coalescer.isGateway" .)) }}
{{- $origins := list }}
{{- range compact (values .Values.config.targets) }}
{{- $origins = concat $origins (list (regexFind "^(https?://)?(\\$\\{[^}]*\\}|[^/])*" .upstream) (.host | default "" | toString)) }}
{{- end }}
{{- compact $origins | uniq | sortAlpha | join " " | sha256sum | trunc 8 | print "-" }}
{{- end }}
{{- end }}
