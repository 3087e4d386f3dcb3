# An app with a native Coalescer sidecar, without Helm. Needs Kubernetes 1.29 or later.
# Change the two images and the targets, then: kubectl apply -f sidecar.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: my-app-coalescer
data:
  config.yaml: |
    listen: 127.0.0.1:8080 # only this pod can call it
    admin: 0.0.0.0:9464 # Prometheus comes from outside the pod
    drain:
      delay: 0s
      timeout: 25s
    targets:
      graph:
        dialect: graph
        upstream: https://graph.microsoft.com
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: my-app
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: my-app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: my-app
    spec:
      terminationGracePeriodSeconds: 60 # 30 for the app, then 25 for the drain and 5 to exit
      initContainers:
        - name: coalescer
          restartPolicy: Always # starts before the app and stops after it
          image: coalescer:0.3.0
          imagePullPolicy: IfNotPresent
          args: [serve, --config, /etc/coalescer/config.yaml]
          ports:
            - name: coalescer-admin
              containerPort: 9464
          # Not httpGet: Istio would send that to its own proxy, which may start after this one.
          startupProbe:
            exec:
              command:
                - python3
                - -ISc
                - |
                  import socket, sys
                  admin = socket.create_connection(("127.0.0.1", 9464), timeout=60)
                  admin.sendall(b"GET /readyz HTTP/1.0\r\n\r\n")
                  sys.exit(b" 200 " not in admin.makefile("rb").readline())
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 60
          livenessProbe:
            exec:
              command:
                - python3
                - -ISc
                - |
                  import socket, sys
                  admin = socket.create_connection(("127.0.0.1", 9464), timeout=60)
                  admin.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
                  sys.exit(b" 200 " not in admin.makefile("rb").readline())
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 100m, memory: 96Mi}
            limits: {memory: 1Gi}
          securityContext: &restricted
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: coalescer-config # with no subPath, so that a change is reloaded
              mountPath: /etc/coalescer
              readOnly: true
      containers:
        - name: app
          image: my-app:1.0.0
          env:
            - name: GRAPH_URL # in place of https://graph.microsoft.com
              value: http://127.0.0.1:8080
          securityContext: *restricted
      volumes:
        - name: coalescer-config
          configMap:
            name: my-app-coalescer
