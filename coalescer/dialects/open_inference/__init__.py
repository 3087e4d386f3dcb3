"""The Open Inference Protocol, or "v2", which Triton, KServe and MLServer share."""
