# Build from the top of the checkout: docker build -f docker/Dockerfile -t fevms .
# BASE is a Debian or Ubuntu with Python 3.12 or newer. If it has DOLFINx, the wheel is skipped.
ARG BASE=debian:13
FROM ${BASE}

# hadolint ignore=DL3002
USER 0
SHELL ["/bin/bash", "-o", "pipefail", "-c"]

# Package versions differ from base to base, so they cannot be pinned here.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/*

# For networks where pip needs a CA bundle of its own: mount the file, and give its path here.
ARG PIP_CERT
COPY . /opt/fevms

# The installer brings the compiler and OpenGL. It only warns if it cannot render; an image must.
RUN EXTRAS="" PIP_NO_CACHE_DIR=1 bash /opt/fevms/tools/install.sh \
    && /opt/fevms/.venv/bin/python -c "from fevms.output.rendering import probe; probe()" \
    && /opt/fevms/.venv/bin/python -m compileall -q /opt/fevms/fevms \
    && chmod -R a+rX /opt/fevms \
    && install -d -m 1777 /home/fevms /results \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

# Any --user can write to this home, where compiled forms and fonts are cached.
ENV PATH=/opt/fevms/.venv/bin:${PATH} \
    HOME=/home/fevms \
    XDG_CACHE_HOME=/home/fevms/.cache \
    USER=fevms
USER 1000:1000
WORKDIR /results
CMD ["python", "/opt/fevms/tools/run_demos.py", "/results"]
