{{/*
The variables that only some clients need. An app may have its own use for each, so its own value
outranks ours, and sidecar.skipVariables names those that it gets from its image or from envFrom.
*/}}
{{- define "coalescer.clientVariables" -}}
{{- $forward := .Values.config.forward | default dict }}
{{- $schemes := list "https" }}
{{- /* Ruby reads only http_proxy. Either setting would change where other plain HTTP may go. */}}
{{- if or (include "coalescer.hasPlainTarget" .) (not (or $forward.proxy (kindIs "slice" $forward.tunnel))) }}
{{- $schemes = append $schemes "http" }}
{{- range list "HTTP_PROXY" "http_proxy" }}
{{ . }}: http://127.0.0.1:{{ include "coalescer.forwardPort" $ }}
{{- end }}
{{- end }}
HTTPLIB2_CA_CERTS: /etc/coalescer-trust/bundle.pem
PERL_LWP_SSL_CA_FILE: /etc/coalescer-trust/bundle.pem
PERL_LWP_ENV_PROXY: "1"
WGETRC: /etc/coalescer-trust/wgetrc
{{- /* The empty entry stands for PHP's own folder. */}}
PHP_INI_SCAN_DIR: ":/etc/coalescer-trust"
JAVA_TOOL_OPTIONS: {{ include "coalescer.javaOptions" (dict "proxy" . "schemes" $schemes) | quote }}
{{- end }}

{{- define "coalescer.javaOptions" -}}
-Djavax.net.ssl.trustStore=/etc/coalescer-trust/truststore.jks
{{- range .schemes }} -D{{ . }}.proxyHost=127.0.0.1 -D{{ . }}.proxyPort={{ include "coalescer.forwardPort" $.proxy }}{{ end }}
{{- /* Java matches a name exactly unless it has a star, and knows no ports or networks. */}}
{{- $patterns := list }}
{{- range include "coalescer.noProxy" .proxy | splitList "," }}
{{- if regexMatch `^[0-9.]+$|^\$\(` . }}
{{- $patterns = append $patterns . }}
{{- else if not (regexMatch "[:/]" .) }}
{{- $name := trimAll "*." . }}
{{- $patterns = concat $patterns (list $name (print "*." $name)) }}
{{- end }}
{{- end }} -Dhttp.nonProxyHosts={{ $patterns | uniq | join "|" }}
{{- end }}

{{/*
An entry of the app's `env`, joined with ours if the variable is a list. Java with a proxy or a
trust store of its own is left alone. It takes (dict "own" ENTRY "ours" VALUE).
*/}}
{{- define "coalescer.joinedVariable" -}}
{{- $own := deepCopy .own }}
{{- if and .ours $own.value }}
{{- if eq $own.name "PHP_INI_SCAN_DIR" }}
{{- $_ := set $own "value" (print $own.value .ours) }}
{{- else if and (eq $own.name "JAVA_TOOL_OPTIONS") (not (regexMatch `[pP]roxyHost=|useSystemProxies|ssl\.trustStore` $own.value)) }}
{{- $_ := set $own "value" (print .ours " " $own.value) }}
{{- end }}
{{- end }}
{{- toYaml $own }}
{{- end }}
