{{/* The listeners that are on, as `list`. */}}
{{- define "mproxy.listeners" -}}
{{- $hasTls := ne .Values.tls.existingSecret "" -}}
{{- $list := list -}}
{{- $taken := dict "9183" "the admin server" -}}
{{- if eq .Values.mode "mosquitto" }}{{ $_ := set $taken "1884" "Mosquitto" }}{{ end -}}
{{- range $scheme, $listener := .Values.listeners -}}
  {{- $secure := has $scheme (list "mqtts" "wss") -}}
  {{- $enabled := toString $listener.enabled -}}
  {{- if or (eq $enabled "true") (and (eq $enabled "auto") (eq $secure $hasTls)) -}}
    {{- if and $secure (not $hasTls) }}{{ fail (printf "listeners.%s needs tls.existingSecret" $scheme) }}{{ end -}}
    {{- $port := int $listener.containerPort | toString -}}
    {{- with get $taken $port }}{{ fail (printf "listeners.%s.containerPort: %s is the port of %s" $scheme $port .) }}{{ end -}}
    {{- $_ := set $taken $port (printf "listeners.%s" $scheme) -}}
    {{- $config := dict "name" $scheme "url" (printf "%s://0.0.0.0:%s%s" $scheme $port (hasPrefix "ws" $scheme | ternary "/mqtt" "")) -}}
    {{- if $secure -}}
      {{- $_ := set $config "tls" (dict "cert" "/run/secrets/mproxy-tls/tls.crt" "key" "/run/secrets/mproxy-tls/tls.key") -}}
    {{- end -}}
    {{- $config = mergeOverwrite $config (deepCopy $listener.settings) -}}
    {{- $list = append $list (dict "scheme" $scheme "port" $listener.port "containerPort" (int $port) "config" $config) -}}
  {{- end -}}
{{- end -}}
{{- if not $list }}{{ fail "every listener is off: enable one under listeners" }}{{ end -}}
{{- toYaml (dict "list" $list) -}}
{{- end -}}

{{/* The text of mproxy.yaml. */}}
{{- define "mproxy.config" -}}
{{- $config := .Files.Get "shared/mproxy.yaml" | fromYaml -}}
{{- $own := deepCopy .Values.config -}}
{{- $brokerUrl := dig "broker" "url" "" $own -}}
{{- if eq .Values.mode "mosquitto" -}}
  {{- if $brokerUrl }}{{ fail "config.broker.url names a broker of yours: set mode to gateway" }}{{ end -}}
  {{- if and (eq (toString $own.auth) "false") (not $own.hooks) -}}
    {{- fail "config.auth is false, and the pod's Mosquitto checks nobody: to admit anyone, set config.auth.anonymous" -}}
  {{- end -}}
  {{- $_ := set $config.broker "url" "mqtt://127.0.0.1:1884" -}}
{{- else if eq .Values.mode "gateway" -}}
  {{- if not $brokerUrl }}{{ fail "mode gateway needs config.broker.url, such as mqtt://mosquitto:1883" }}{{ end -}}
  {{- /* The broker stays, and a client that moves to another pod has not gone away. */ -}}
  {{- $_ := set $config "shutdown" (dict "drain" "20s" "wills" "discard") -}}
{{- end -}}
{{- range $section := list "auth" "acl" -}}
  {{- if hasKey $own $section }}{{ $_ := unset $config $section }}{{ end -}}
  {{- if eq (toString (get $own $section)) "false" }}{{ $_ := unset $own $section }}{{ end -}}
{{- end -}}
{{- $listeners := list -}}
{{- range (include "mproxy.listeners" . | fromYaml).list }}{{ $listeners = append $listeners .config }}{{ end -}}
{{- mergeOverwrite $config $own (dict "listeners" $listeners) | toYaml -}}
{{- end -}}

{{- define "mproxy.mosquittoConfig" -}}
{{- if regexMatch "(?m)^\\s*(listener|port|bind_address|bind_interface)\\s" .Values.mosquitto.extraConfig -}}
  {{- fail "mosquitto.extraConfig has a listener, through which devices would get past mproxy without a password" -}}
{{- end -}}
{{- .Files.Get "files/mosquitto.conf" }}{{ .Values.mosquitto.extraConfig -}}
{{- end -}}

{{/* A digest of all that only a restart can change. The policy is not in it, so a change of policy replaces no pod. */}}
{{- define "mproxy.restartChecksum" -}}
{{- $config := include "mproxy.config" . | fromYaml -}}
{{- /* mproxy does not reload the removal of either. */ -}}
{{- $parts := dict "auth" (hasKey $config "auth") "acl" (hasKey $config "acl") -}}
{{- range $key := (.Files.Get "files/reloadable.yaml" | fromYaml).keys -}}
  {{- $path := splitList "." $key -}}
  {{- $section := $config -}}
  {{- range initial $path }}{{ $section = get $section . | default dict }}{{ end -}}
  {{- $_ := unset $section (last $path) -}}
{{- end -}}
{{- /* An empty `log` is the same as none. */ -}}
{{- if not $config.log }}{{ $_ := unset $config "log" }}{{ end -}}
{{- $_ := set $parts "config" $config -}}
{{- range $name, $text := .Values.files -}}
  {{- if regexMatch "\\.[cm]?[jt]s$" $name }}{{ $_ := set $parts $name $text }}{{ end -}}
{{- end -}}
{{- if eq .Values.mode "mosquitto" }}{{ $_ := set $parts "mosquitto" (include "mproxy.mosquittoConfig" .) }}{{ end -}}
{{- toJson $parts | sha256sum -}}
{{- end -}}

{{/* In seconds: 5 for preStop, the drain, 17 more for mproxy, and the rest for Mosquitto to save. */}}
{{- define "mproxy.gracePeriod" -}}
{{- $drain := (include "mproxy.config" . | fromYaml).shutdown.drain -}}
{{- $seconds := get (dict "ms" 0.001 "s" 1 "m" 60 "h" 3600 "d" 86400) (regexFind "[a-z]+$" $drain) -}}
{{- mulf (regexFind "^[0-9.]+" $drain) $seconds | ceil | int | add 40 -}}
{{- end -}}

{{/* "true", or nothing. */}}
{{- define "mproxy.persistent" -}}
{{- $enabled := toString .Values.persistence.enabled -}}
{{- if or (eq $enabled "true") (and (eq $enabled "auto") (eq .Values.mode "mosquitto")) }}true{{ end -}}
{{- end -}}
