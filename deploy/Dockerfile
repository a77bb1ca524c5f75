# One node of a cluster. From the folder above: docker build -f deploy/Dockerfile -t bittide-node .
ARG PYTHON_IMAGE=python:3.11.14-slim-bookworm

FROM ${PYTHON_IMAGE} AS libraries
COPY deploy/requirements.txt /tmp/
RUN python -m pip install --no-cache-dir --only-binary :all: --target /opt/bittide -r /tmp/requirements.txt \
 && rm -rf /opt/bittide/bin \
 && find /opt/bittide -type d \( -name tests -o -name _tests \) -prune -exec rm -rf {} +

FROM ${PYTHON_IMAGE}
ENV PYTHONPATH=/opt/bittide:/etc/bittide/modules PYTHONUNBUFFERED=1 PYTHONUTF8=1 OPENBLAS_NUM_THREADS=1 \
    BITTIDE_IN_NODE_IMAGE=1
COPY --from=libraries /opt/bittide /opt/bittide
# Process 1 ignores a signal that it has no handler for, so the command sets one before it imports anything.
# The official base has no bytecode for the standard library; importing leaves what a start needs.
RUN printf '%s\n' '#!/usr/bin/env python' 'import os, signal' \
      'signal.signal(signal.SIGTERM, lambda *_: os._exit(143))' \
      'from emulator.cli import main' 'main()' > /usr/local/bin/bittide \
 && chmod 755 /usr/local/bin/bittide \
 && install -d -o 10001 -g 10001 /results \
 && python -c "import http.server, tomllib, numpy, prometheus_client, rich.console, trio, typer"
WORKDIR /results
EXPOSE 9000/udp 9400/tcp
ENTRYPOINT ["bittide"]
CMD ["--help"]
COPY emulator /opt/bittide/emulator
RUN python -m compileall -q /opt/bittide/emulator && chmod -R a+rX /opt/bittide/emulator
USER 10001:10001
