#!/bin/bash
# build.sh FOLDER
# Builds Kubernetes from Debian 12's source package into FOLDER, unless this very script has
# already. It takes some minutes, and needs the packages golang-go and dpkg-dev.
set -euo pipefail
folder=$(realpath -m "$1")
recipe=$(sha256sum <"$0")
mkdir -p "$folder"
exec 9>"$folder/lock" && flock 9
[ "$(cat "$folder/recipe" 2>/dev/null)" != "$recipe" ] || exit 0

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# With lists of its own, so that the machine's stay as they are.
mkdir -p apt/{sources,lists/partial,cache/archives/partial}
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Release: bookworm' | sed -n 1p)
echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror bookworm main" \
  >apt/sources.list
apt=(apt-get -qq -o "Dir::Etc::SourceList=$work/apt/sources.list" -o APT::Sandbox::User=root
  -o "Dir::Etc::SourceParts=$work/apt/sources" -o "Dir::State::Lists=$work/apt/lists"
  -o "Dir::Cache=$work/apt/cache")
"${apt[@]}" update
"${apt[@]}" source kubernetes >/dev/null
apt-get -qq -o APT::Sandbox::User=root download golang-github-modern-go-reflect2-dev
dpkg -x golang-*.deb newer
mkdir -p go/src/k8s.io
mv kubernetes-1.20*/ go/src/k8s.io/kubernetes
cd go/src/k8s.io/kubernetes

# The bundled reflect2 crashes with a Go of 1.18 or later.
rm -r vendor/github.com/modern-go/reflect2
mv "$work/newer/usr/share/gocode/src/github.com/modern-go/reflect2" vendor/github.com/modern-go/
# A kubelet would ask cloud providers' metadata services who it is.
sed -i -E '\#_ ".*/(credentialprovider/(aws|azure|gcp)|utils/cloudinfo/.*)"#d' \
  cmd/kubelet/app/{plugins,options/globalflags}.go pkg/kubelet/cadvisor/cadvisor_linux.go
# Only root could write to the volumes of the provisioner that is built in.
sed -i '/os.MkdirAll(pv.Spec.HostPath.Path/s/0750/0777/' pkg/volume/hostpath/host_path.go
grep -q 'HostPath.Path, 0777' pkg/volume/hostpath/host_path.go

export PATH=/usr/lib/go-1.19/bin:$PATH GOPATH=$work/go GOCACHE=$work/cache
export GO111MODULE=off GOPROXY=off GOFLAGS='' CGO_ENABLED=0

# The package leaves out generated code.
go build -o "$work/openapi-gen" ./vendor/k8s.io/kube-openapi/cmd/openapi-gen
described=$(grep -rl --include='*.go' --exclude='*_test.go' --exclude-dir={testdata,example,examples} \
  +k8s:openapi-gen= cmd pkg plugin \
  vendor/k8s.io/{api,apiextensions-apiserver,apimachinery,apiserver,client-go,kube-aggregator}/ |
  sed 's#/[^/]*$##; s#^#k8s.io/kubernetes/#' | sort -u | paste -sd,)
"$work/openapi-gen" --input-dirs "$described" --output-base "$GOPATH/src" \
  --output-package k8s.io/kubernetes/pkg/generated/openapi --output-file-base zz_generated.openapi \
  --go-header-file vendor/k8s.io/code-generator/hack/boilerplate.go.txt --report-filename /dev/null

flags='-s -w'
for package in k8s.io/kubernetes/vendor/k8s.io/{client-go/pkg,component-base}/version; do
  flags+=" -X $package.gitVersion=v1.20.2 -X $package.gitMajor=1 -X $package.gitMinor=20"
done
go build -tags providerless,dockerless -gcflags all=-dwarf=false -ldflags "$flags" -o "$folder/" \
  ./cmd/{kube-apiserver,kube-controller-manager,kube-scheduler,kubelet,kubectl}
echo "$recipe" >"$folder/recipe"
