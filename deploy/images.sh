#!/bin/sh
# Builds stand-ins for the official Python and Prometheus images from Debian's packages, for a machine
# that reaches no image registry, and then the node image on them. `bittide up --local-images` uses them.
# Needs root, debootstrap, Docker, and a `python` in which the emulator is installed.
set -eu
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
trap 'exit 130' INT TERM

# Each image is labelled with a digest of what it was made from, and is made again when that changes.
digest() { cat "$@" | sha256sum | cut -c1-16; }
fresh() { [ "$(docker image inspect -f '{{index .Config.Labels "bittide.recipe"}}' "$1" 2>/dev/null)" = "$2" ]; }
quietly() { "$@" >"$work/log" 2>&1 || { tail -n 40 "$work/log" >&2; exit 1; }; }

recipe=$(digest deploy/images.sh)
if ! fresh bittide-debian:local "$recipe" || ! fresh bittide-prometheus:local "$recipe"; then
    PATH=$PATH:/usr/sbin:/sbin
    command -v debootstrap >/dev/null || { echo "debootstrap is missing: apt-get install debootstrap" >&2; exit 2; }
    [ "$(id -u)" = 0 ] || { echo "debootstrap needs root: run this with sudo" >&2; exit 2; }

    echo "Building bittide-debian:local"
    root=$work/root
    quietly debootstrap --variant=minbase --include=python3,python3-pip,python-is-python3 bookworm "$root"
    quietly chroot "$root" sh -c 'cd /tmp && apt-get update && apt-get download prometheus'
    mkdir "$work/prometheus"
    dpkg-deb -x "$root"/tmp/prometheus_*.deb "$work/prometheus/package"
    (cd "$root" && rm -rf tmp/* var/cache/apt/* var/lib/apt/lists/* var/log/* etc/apt/sources.list \
        usr/share/doc usr/share/info usr/share/locale usr/share/man)
    tar -C "$root" -cf "$work/root.tar" .
    quietly docker import -c "LABEL bittide.recipe=$recipe" \
        -c "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin" "$work/root.tar" bittide-debian:local

    echo "Building bittide-prometheus:local"
    cat >"$work/prometheus/Dockerfile" <<'END'
FROM bittide-debian:local
COPY package/usr/bin/prometheus package/usr/bin/promtool /usr/bin/
RUN install -d /etc/prometheus && install -d -o nobody /prometheus
USER nobody
WORKDIR /prometheus
VOLUME /prometheus
ENTRYPOINT ["/bin/prometheus"]
CMD ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
END
    quietly docker build --force-rm -t bittide-prometheus:local "$work/prometheus"
fi

# The wheels are fetched here, with this machine's pip settings, so that no build needs a network.
recipe=$(digest deploy/images.sh deploy/requirements.txt)
if ! fresh bittide-python:local "$recipe"; then
    echo "Building bittide-python:local"
    quietly python -m pip download --only-binary :all: --python-version 3.11 \
        --dest "$work/python/wheels" -r deploy/requirements.txt
    cat >"$work/python/Dockerfile" <<'END'
FROM bittide-debian:local
COPY wheels /wheels
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
END
    quietly docker build --force-rm --label "bittide.recipe=$recipe" -t bittide-python:local "$work/python"
fi

python -c '
from emulator.deploy import docker, images
newest = images.ensure_node(images.choose(local=True), print)
for tag in docker.call("images", "--format", "{{.Repository}}:{{.Tag}}", "bittide-node:local-*").split():
    if tag != newest:
        docker.attempt(["docker", "rmi", tag])  # refused while a container uses it
print("Ready:", newest)
'
