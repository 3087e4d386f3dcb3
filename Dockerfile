# To run it without the chart, mount a config at /etc/coalescer/config.yaml, and set `listen` and
# `admin` in it to 0.0.0.0:PORT. If the admin port is not 9464, set ADMIN_PORT for the health check.

# --build-arg BASE=IMAGE takes any image with Python 3.11 or later, venv and CA certificates.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
WORKDIR /src
COPY constraints.txt pyproject.toml README.md ./
COPY coalescer coalescer
COPY config config
# Both secrets are optional. They carry a private index's settings without leaving them in a layer:
#   --secret id=pip-config,src=pip.conf
#   --secret id=ca-bundle,src=FILE, with `cert = /run/secrets/ca-bundle` in pip.conf
RUN --mount=type=secret,id=pip-config,target=/etc/pip.conf \
    --mount=type=secret,id=ca-bundle \
    python3 -m venv /opt/coalescer \
    && /opt/coalescer/bin/pip install --no-cache-dir --only-binary :all: \
        --constraint constraints.txt ".[redis,tracing]" \
    && /opt/coalescer/bin/pip uninstall --yes pip setuptools
COPY --chmod=755 deploy/image/wait_ready.py /opt/coalescer/bin/wait-ready

FROM ${BASE}
LABEL org.opencontainers.image.title="Coalescer" \
      org.opencontainers.image.description="An HTTP reverse proxy that turns many single API calls into one batch call"
COPY --from=build /opt/coalescer /opt/coalescer
ENV PATH=/opt/coalescer/bin:/usr/local/bin:/usr/bin:/bin \
    PYTHONDONTWRITEBYTECODE=1 \
    PYTHONUNBUFFERED=1
# A number, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 8080 9464
HEALTHCHECK --interval=15s --timeout=5s --start-period=10s CMD ["wait-ready", "--timeout", "3"]
ENTRYPOINT ["coalescer"]
CMD ["serve", "--config", "/etc/coalescer/config.yaml"]
