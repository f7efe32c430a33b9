ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

LABEL org.opencontainers.image.title="fmrilica" \
      org.opencontainers.image.description="Independent component analysis (ICA) of resting-state and task fMRI" \
      org.opencontainers.image.version="0.3.0" \
      org.opencontainers.image.licenses="BSD-3-Clause"

ENV PATH=/opt/fmrilica/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    LANG=C.UTF-8 \
    PYTHONNOUSERSITE=1

# All comes as wheels but docopt, which is pure Python. So no compiler is ever in the image.
COPY requirements.lock /opt/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3 python3-venv \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
    && python3 -m venv /opt/fmrilica \
    && pip install --no-cache-dir -c /opt/requirements.lock setuptools \
    && pip install --no-cache-dir --no-deps --use-pep517 --no-build-isolation \
        --only-binary :all: --no-binary docopt -r /opt/requirements.lock \
    && cd /opt/fmrilica/lib/python3*/site-packages \
    && find numpy pandas scipy sklearn nilearn nibabel networkx -type d -name tests -prune -exec rm -r {} +

# Singularity brings along the user's home and PYTHONPATH. Python's -I ignores both.
COPY . /src
RUN pip install --no-cache-dir --no-deps --no-build-isolation /src \
    && pip check \
    && sed -i '1s/$/ -I/' /opt/fmrilica/bin/fmrilica /opt/fmrilica/bin/fmrilica-demo \
    && rm -rf /src

ENTRYPOINT ["fmrilica"]
