# Any image with Python 3.11 or later and its venv module will do as the base.
ARG BASE=docker.io/library/python:3.11-slim-bookworm

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
# Dependencies come first, so that a change to the code doesn't install them again.
COPY requirements.txt ./
RUN python3 -m venv /opt/nestrack && /opt/nestrack/bin/pip install -r requirements.txt
COPY . ./
RUN /opt/nestrack/bin/pip install --no-deps . && /opt/nestrack/bin/pip check

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data nestrack \
    && install -d -o nestrack -g nestrack /data
COPY --from=build /opt/nestrack /opt/nestrack
ENV PATH=/opt/nestrack/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NESTRACK_HOST=0.0.0.0 \
    NESTRACK_PORT=8000 \
    NESTRACK_STORE=/data/store \
    NESTRACK_CACHE=/data/cache \
    XDG_STATE_HOME=/data/state
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
# The first start compiles the kernels for the machine's CPU; later ones find them in the volume.
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m \
    CMD ["python3", "-c", "import http.client, os, sys; p = os.environ['NESTRACK_PORT']; c = http.client.HTTPConnection('127.0.0.1', int(p) if p.isdigit() else 8000, timeout=4); c.request('GET', '/readyz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["nestrack"]
CMD ["serve"]
