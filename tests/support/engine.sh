#!/bin/bash
# engine.sh docker|podman FOLDER CGROUP...
# Runs that engine on FOLDER/engine.sock until stdin ends.
set -euo pipefail
kind=$1 folder=$2
. "${0%/*}/namespaces.sh"
mount --make-rshared /

if [ "$kind" = docker ]; then
  cat >"$folder/daemon.json" <<'END'
{"runtimes": {"runsc": {"path": "/usr/bin/runsc", "runtimeArgs": ["--network=none"]}}}
END
  dockerd --host "unix://$folder/engine.sock" --config-file "$folder/daemon.json" \
    --data-root "$folder/data" --iptables=false --exec-opt native.cgroupdriver=cgroupfs &
else
  # crun refuses a machine that has both versions of cgroups.
  cat >"$folder/containers.conf" <<END
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=$(ulimit -Hu):$(ulimit -Hu)"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
END
  CONTAINERS_CONF=$folder/containers.conf podman --root "$folder/data" --storage-driver overlay \
    system service --time 0 "unix://$folder/engine.sock" &
fi
cat >/dev/null
