# Any glibc base whose python3 is 3.11 or later and has venv will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
COPY container/requirements.txt /src/
# docopt has no wheel, and is plain Python. The libraries' own tests are left out.
# The bytecode ignores its sources' times, which converting an image may change.
RUN python3 -m venv /tmp/installer \
 && /tmp/installer/bin/pip install --no-cache-dir --upgrade pip \
 && python3 -m venv --without-pip /opt/venv \
 && /tmp/installer/bin/pip --python /opt/venv/bin/python install --no-cache-dir --no-compile \
      --require-hashes --only-binary :all: --no-binary docopt -r /src/requirements.txt \
 && cd /opt/venv/lib/python*/site-packages \
 && find bids matplotlib nibabel nilearn numba pandas scipy sklearn \
      -type d -name tests -prune -exec rm -r {} + \
 && /opt/venv/bin/python -I -m compileall -q -j 0 --invalidation-mode unchecked-hash .
COPY pyproject.toml version README.md LICENSE /src/
COPY fusion_app /src/fusion_app
COPY container/prebuild.py /src/
COPY run.py /opt/fusion-app/
# -I in the commands' first lines keeps the host's PYTHONPATH and ~/.local out.
RUN /tmp/installer/bin/pip --python /opt/venv/bin/python install --no-cache-dir --no-compile \
      --no-deps /src \
 && /tmp/installer/bin/pip --python /opt/venv/bin/python check \
 && /opt/venv/bin/python -m compileall -f -q --invalidation-mode unchecked-hash \
      /opt/venv/lib/python*/site-packages/fusion_app \
 && /opt/venv/bin/python -I /src/prebuild.py \
 && sed -i '1s|^#!.*python.*|#!/opt/venv/bin/python -I|' /opt/venv/bin/fusion-* /opt/venv/bin/dask* \
 && chmod -R a+rX /opt/fusion-app /opt/venv/share /opt/venv/lib/python*/site-packages/fusion_app

FROM ${BASE_IMAGE}
COPY --from=build /opt /opt
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin
ARG VERSION
ARG REVISION
ARG SOURCE
LABEL org.opencontainers.image.title="fusion-app" \
      org.opencontainers.image.description="A BIDS App for Linked ICA and related decompositions of neuroimaging data" \
      org.opencontainers.image.licenses="Apache-2.0" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}" \
      org.opencontainers.image.source="${SOURCE}"
ENTRYPOINT ["/opt/venv/bin/python", "-I", "/opt/fusion-app/run.py"]
CMD ["--help"]
