#!/bin/bash
# engine.sh docker|podman FOLDER CGROUP...
# Runs that engine on FOLDER/engine.sock until stdin ends. It has namespaces of its own, with no way
# out of its network, and sees only the given cgroups (version 1) and those below them.
set -euo pipefail
kind=$1 folder=$2

if [ $$ != 1 ]; then
  for group in "${@:3}"; do echo $$ >"$group/cgroup.procs"; done
  exec unshare --net --mount --uts --cgroup --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

ip link set lo up
hierarchies=$(awk '$3 == "cgroup" { print $2, $4 }' /proc/mounts)
umount --recursive /sys/fs/cgroup
mount -t tmpfs none /sys/fs/cgroup
while read -r point options; do
  mkdir "$point"
  mount -t cgroup -o "$options" cgroup "$point"
done <<<"$hierarchies"
for private in /run /var/lib /var/log /opt /dev/shm /etc/docker /etc/cni; do
  [ ! -d $private ] || mount -t tmpfs none $private
done
for settings in /proc/sys/{fs,kernel,vm}; do # which the whole machine shares
  mount --bind -o ro $settings $settings
done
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
