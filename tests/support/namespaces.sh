# Sourced by a script whose third and later arguments are cgroups (version 1). It goes on as pid 1
# in namespaces of its own, with no way out of its network, and sees only those cgroups and below.
if [ $$ != 1 ]; then
  for group in "${@:3}"; do echo $$ >"$group/cgroup.procs"; done
  exec unshare --net --mount --uts --cgroup --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

export GOGC=400 # The engines and Kubernetes are in Go. This trades memory for CPU.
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
