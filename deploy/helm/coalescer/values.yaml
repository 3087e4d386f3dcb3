# auto is a gateway when this chart is installed by itself, and a sidecar when it is a dependency.
mode: auto # auto | gateway | sidecar

nameOverride: ""
fullnameOverride: ""
commonLabels: {}

# No image is published: build the Dockerfile and push it to your own registry.
image:
  repository: coalescer
  tag: "" # the chart's appVersion
  digest: "" # outranks the tag
  pullPolicy: IfNotPresent

# The proxy's config file. The chart adds `listen`, `admin`, `tls` and `tracing` from the values below.
config:
  targets: {}
  #   graph:
  #     dialect: graph
  #     upstream: https://graph.microsoft.com
  #   blobs:
  #     dialect: azure-blob
  #     upstream: https://example.blob.core.windows.net
  #     listen: 8081 # a port alone; the chart adds the host
  #     account: example
  #     account_key: ${BLOB_KEY}
  #   crm:
  #     dialect: dataverse
  #     upstream: https://example.crm.dynamics.com
  #     prefix: /crm
  #     rate_limit: 2000/5m # for each pod, unless rateLimitStore is set
  drain:
    # delay: 5s for a gateway, 0s for a native sidecar, appShutdownSeconds for a classic one
    timeout: 25s

# A running proxy reloads a changed config. Set this to replace the pods as well.
restartOnConfigChange: false

ports:
  proxy: 8080
  admin: 9464
  forward: 8081 # with sidecar.forward
# For the ports that face the pod network. Use "::" in an IPv6 or dual-stack cluster.
bindAddress: 0.0.0.0

# Environment variables from Secrets, for ${NAME} in the config.
secretEnv: {}
#   BLOB_KEY: {name: storage, key: account-key}
env: []
envFrom: []

tls:
  # A kubernetes.io/tls Secret. When set, callers use HTTPS; the admin port stays HTTP.
  secretName: ""

# Redis, in which all pods share each rate_limit. The Secret holds its URL, such as
# rediss://:PASSWORD@redis:6379/0. A URL with no password can be config.rate_limit_store instead.
rateLimitStore:
  secretName: ""
  key: url

# OpenTelemetry traces. Further OTEL_* variables go in `env`, and a collector's key in `secretEnv`.
tracing:
  endpoint: "" # a collector's URL for OTLP over HTTP, such as http://collector.monitoring:4318
  serviceName: "" # the chart's full name
  # The share of requests with no traceparent that are sampled. Others follow their caller.
  sampleRatio: 1

# For further files, such as a target's ca_file. A subPath mount is never updated.
extraVolumes: []
extraVolumeMounts: []

# The memory limit has room for one target's full queues and for config.limits.max_reply_bytes,
# which is 200MB by default. Change them together; docs/performance.md has the measurements.
# There is no CPU limit: one process uses at most one core, and throttling would delay every
# caller in a window.
resources:
  requests:
    cpu: 100m
    memory: 96Mi
  limits:
    memory: 1Gi

securityContext:
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]
  readOnlyRootFilesystem: true
  runAsNonRoot: true # the image's user is 65532
  seccompProfile:
    type: RuntimeDefault

# The admin port shares the event loop with the traffic, so a busy proxy gets time to answer.
probes:
  startup: {periodSeconds: 1, timeoutSeconds: 3, failureThreshold: 60}
  liveness: {periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
  readiness: {periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 3} # gateway only

# Unset, it is the time that the app and the drain need. A shorter one is refused.
terminationGracePeriodSeconds: null

sidecar:
  # An init container with restartPolicy: Always. Set false before Kubernetes 1.29.
  native: true
  # How long the app may go on calling after its pod is told to stop, preStop hook included.
  appShutdownSeconds: 30
  # Open the port for HTTPS_PROXY, so that the app keeps the services' own URLs. The template
  # coalescer.app gives the app its variables. config.forward may hold `tunnel` and the like.
  forward: false
  # Hosts for the app's NO_PROXY, besides loopback, the cluster's names and the metadata address.
  noProxy: []
  # Variables that coalescer.app must not set, such as a JAVA_TOOL_OPTIONS that the app's image has.
  skipVariables: []

gateway:
  replicas: 2
  imagePullSecrets: []
  podAnnotations: {}
  podLabels: {}
  podSecurityContext:
    runAsNonRoot: true
    seccompProfile:
      type: RuntimeDefault
  serviceAccountName: "" # the proxy never calls the Kubernetes API, and no token is mounted
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: [] # empty spreads the pods over nodes where possible
  service:
    type: ClusterIP
    annotations: {}
    # ClientIP keeps one caller's requests, and so its windows and groups, on one pod.
    sessionAffinity: None
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 10
    # Per pod, of the one core that it can use. Scaling out sooner would only thin the batches.
    targetCPU: 600m
    behavior: {}
  podDisruptionBudget:
    enabled: false
    maxUnavailable: 1
  networkPolicy:
    enabled: false
    # Who may reach the proxy's ports and the admin port. The default is this namespace's pods.
    callers:
      - podSelector: {}
    scrapers:
      - podSelector: {}
    # Empty leaves egress open. With rules, DNS is allowed as well.
    egress: []

monitoring:
  # For the monitors and the rules: whatever your Prometheus selects them by.
  labels: {}
  interval: 30s
  relabelings: []
  metricRelabelings: []
  podMonitor:
    enabled: false
  serviceMonitor: # gateway only
    enabled: false
  rules:
    enabled: false
    # The label matchers of this release's series, if a monitor of this chart does not scrape them.
    selector: ""
    labels: {} # added to each alert
    disabled: [] # names of alerts to leave out
  dashboard:
    enabled: false # once per Grafana
    namespace: ""
    labels:
      grafana_dashboard: "1"
    annotations: {}
