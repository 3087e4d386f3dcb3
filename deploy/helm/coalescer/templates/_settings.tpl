{{/*
The forms of the settings that are easiest to get wrong. A running proxy refuses a bad config
without failing the upgrade, so it is better to hear of one here. `coalescer check` knows the rest.
*/}}
{{- define "coalescer.checkSettings" -}}
{{- $positive := `(0*[1-9][0-9]*(\.[0-9]+)?|0+\.0*[1-9][0-9]*)\s*` }}
{{- $duration := list (print $positive "(ms|s|m|h)") "a duration with a unit, such as 300ms" }}
{{- $forms := dict
  "rate_limit" (list (print `none|0*[1-9][0-9]*\s*/\s*(` $positive ")?(ms|s|m|h)") "CALLS/PERIOD with both above zero, such as 6000/5m, or none")
  "rate_limit_scope" (list "credential|user|target" "credential, user or target")
  "rate_limit_unit" (list "calls|items" "calls or items")
  "verify_reads" (list `0|0*(100(\.0+)?|[0-9]{1,2}(\.[0-9]+)?)\s*%` "a share from 0% to 100% with its % sign, such as 1%")
  "batch_api" (list "multipart|arrays" "multipart or arrays")
  "window.mode" (list "adaptive|fixed|observe" "adaptive, fixed or observe")
  "window.target_latency" $duration }}
{{- range $name, $target := .Values.config.targets }}
{{- if $target }}
{{- $place := printf "config.targets.%s" $name }}
{{- include "coalescer.checkForms" (list $place $target $forms) }}
{{- include "coalescer.checkDialect" (list $place $target) }}
{{- end }}
{{- end }}
{{- include "coalescer.checkForms" (list "config" .Values.config (dict
  "limits.max_reply_bytes" (list (print $positive "([KMG]i?B|B)?") "a size above zero, such as 200MB or 256MiB")
  "forward.tunnel_idle_timeout" $duration)) }}
{{- end }}

{{/* Takes a section's name, the section, and each key's pattern and description. */}}
{{- define "coalescer.checkForms" -}}
{{- $place := index . 0 }}
{{- $section := index . 1 }}
{{- range $key, $form := index . 2 }}
{{- $value := $section }}
{{- range splitList "." $key }}{{ $value = index ($value | default dict) . }}{{ end }}
{{- if not (kindIs "invalid" $value) }}
{{- /* toString would give a large number an exponent. */}}
{{- $text := toJson $value | trimAll `"` | trim }}
{{- if not (or (contains "${" $text) (regexMatch (printf "(?i)^(%s)$" (first $form)) $text)) }}
{{- fail (printf "%s.%s: expected %s, but found %s" $place $key (last $form) $text) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes a target's name and the target. */}}
{{- define "coalescer.checkDialect" -}}
{{- $place := first . }}
{{- $target := last . }}
{{- range $key, $dialects := dict "endpoints" "bulk" "batch_api" "arangodb" "max_items" "embeddings and open-inference" "reads" "json-rpc" "exclude_methods" "json-rpc" "models" "open-inference" }}
{{- if and (get $target $key) (not (has $target.dialect (splitList " and " $dialects))) }}
{{- fail (printf "%s.%s: is a setting of %s, not of %s" $place $key $dialects $target.dialect) }}
{{- end }}
{{- end }}
{{- if and (eq $target.dialect "open-inference") (not $target.models) }}
{{- fail (printf `%s.models: missing; expected the models whose first dimension is rows, such as [forest, "ranker-*"]` $place) }}
{{- end }}
{{- if and (eq $target.dialect "bulk") (not $target.endpoints) }}
{{- fail (printf "%s.endpoints: missing; bulk needs a list of endpoints, each with call, results, and either join or item and into" $place) }}
{{- end }}
{{- range $number, $endpoint := $target.endpoints }}
{{- range $key := list "item" "body" "reply" "status" }}
{{- with regexFind `\{"[^"]*":null\}` (toJson (get $endpoint $key)) }}
{{- $name := trimPrefix `{"` . | trimSuffix `":null}` }}
{{- fail (printf `%s.endpoints[%d].%s: YAML reads {%s} as keys and values; write "{%s}", in quotes` $place $number $key $name $name) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
