apiVersion: v2
name: coalescer
description: An HTTP reverse proxy that turns many single API calls into one batch call, as a sidecar or a shared gateway
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.25.0-0"
keywords: [batching, proxy, sidecar]
