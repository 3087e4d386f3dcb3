apiVersion: v2
name: example-app
description: A stand-in app with a Coalescer sidecar. It needs no credential and calls nothing outside its pod.
type: application
version: 0.3.0
dependencies:
  - name: coalescer
    version: 0.3.0
    repository: file://../coalescer
