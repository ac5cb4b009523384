#!/bin/bash
# run.sh PROGRAMS FOLDER CGROUP...
# Runs a cluster of one node until stdin ends. Each line of stdin is a command for this shell.
# FOLDER has server.pem, admin.pem, ca.pem and admin.kubeconfig. The API server is reached through
# the listening socket whose descriptor is $LISTENER.
set -euo pipefail
programs=$1 folder=$2 here=${0%/*} node=10.88.0.1
. "$here/../namespaces.sh"
cd "$folder"
hostname node

# What is needed of /tmp stays open, for the provisioner of volumes gets a /tmp of its own.
cp -r "$here" scripts
exec {own}<. {built}<"$programs"
mount -t tmpfs none /tmp
mkdir -p "$folder" /run/programs
mount --no-canonicalize --bind /proc/self/fd/$own "$folder"
mount --no-canonicalize --bind /proc/self/fd/$built /run/programs
exec {own}<&- {built}<&-
cd "$folder"
PATH=/run/programs:$PATH

# A kubelet insists on these settings, which the whole machine shares. It is shown copies.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1; do
  name=${setting%=*}
  echo "${setting#*=}" >"/run/${name#*/}"
  mount --bind "/run/${name#*/}" "/proc/sys/$name"
done
mount --make-rshared /

ip link add pods address 02:00:00:88:00:01 type bridge
ip address add $node/16 dev pods
ip link set pods up
# There is no kube-proxy. This is the one service that a pod needs.
iptables -t nat -A PREROUTING -d 10.96.0.1 -p tcp --dport 443 -j DNAT --to $node:6443

start_api() {
  kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $node \
    --service-cluster-ip-range 10.96.0.0/24 --authorization-mode RBAC --client-ca-file ca.pem \
    --tls-cert-file server.pem --tls-private-key-file server.pem \
    --service-account-key-file server.pem --service-account-signing-key-file server.pem \
    --service-account-issuer test --kubelet-preferred-address-types InternalIP \
    --kubelet-client-certificate admin.pem --kubelet-client-key admin.pem \
    --audit-policy-file scripts/audit.yaml --audit-log-path audit.log "$@" &>>api.log &
  api=$!
}

stop_api() {
  kill -KILL $api
  wait $api || true
}

start_node() {
  local client=(--kubeconfig admin.kubeconfig --leader-elect=false --secure-port 0)
  local quick=(--kube-api-qps 500 --kube-api-burst 500)
  kube-scheduler "${client[@]}" "${quick[@]}" &>scheduler.log &
  (
    umask 0 # of the volumes that it makes
    exec kube-controller-manager "${client[@]}" "${quick[@]}" --enable-hostpath-provisioner \
      --service-account-private-key-file server.pem --root-ca-file ca.pem \
      --flex-volume-plugin-dir /run/flex --controllers '*,-nodelifecycle'
  ) &>controllers.log &
  kubelet --config kubelet.yaml --kubeconfig admin.kubeconfig --root-dir "$folder/kubelet" \
    --node-ip $node --container-runtime remote \
    --container-runtime-endpoint "unix://$folder/containerd.sock" &>kubelet.log &
}

for file in containerd.toml kubelet.yaml; do
  sed "s#FOLDER#$folder#; s#FILES#$(ulimit -Hn)#" scripts/$file >$file
done
/usr/bin/python3 -I scripts/forward.py "$LISTENER" 6443 &
exec {LISTENER}<&-
etcd --data-dir /run/etcd &>etcd.log &
containerd --config containerd.toml &>containerd.log &
start_api
while read -r command; do
  eval "$command"
done
