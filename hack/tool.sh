#!/bin/sh
# Prints the path of a development tool, building it from its Go module first if
# it is not cached. The cache is outside the checkout, so clean clones share it.
set -eu

hack=$(cd "$(dirname "$0")" && pwd)
cache=${MTSS_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/mtss-oci}
export CGO_ENABLED=0 GOFLAGS="-trimpath -buildvcs=false" GOWORK=off
unset GOOS GOARCH

# install NAME PACKAGE VERSION
install() {
	dir=$cache/$1-$3
	if [ ! -x "$dir/$1" ]; then
		echo "building $1 $3 (once)" >&2
		GOBIN=$dir go install -ldflags '-s -w' "$2@$3"
	fi
	echo "$dir/$1"
}

# control_plane prints a folder in the layout that envtest expects.
control_plane() {
	if [ -n "${KUBEBUILDER_ASSETS:-}" ]; then
		echo "$KUBEBUILDER_ASSETS"
		return
	fi
	version=v1.37.2
	dir=$cache/control-plane-$version
	# Clients refuse a server that does not state its version.
	flags="-s -w -X k8s.io/component-base/version.gitVersion=$version"
	for tool in kube-apiserver=k8s.io/kubernetes/cmd/kube-apiserver \
		kubectl=k8s.io/kubernetes/cmd/kubectl etcd=go.etcd.io/etcd/server/v3; do
		name=${tool%%=*}
		[ -x "$dir/$name" ] && continue
		echo "building $name (once; the control plane takes about ten minutes)" >&2
		go build -C "$hack/control-plane" -ldflags "$flags" -o "$dir/$name.$$" "${tool#*=}"
		mv "$dir/$name.$$" "$dir/$name"
	done
	echo "$dir"
}

case ${1:-} in
control-plane) control_plane ;;
controller-gen) install "$1" sigs.k8s.io/controller-tools/cmd/controller-gen v0.23.0 ;;
crane) install "$1" github.com/google/go-containerregistry/cmd/crane v0.22.1 ;;
helm) install "$1" helm.sh/helm/v4/cmd/helm v4.3.2 ;;
golangci-lint) install "$1" github.com/golangci/golangci-lint/v2/cmd/golangci-lint v2.15.0 ;;
cosign) install "$1" github.com/sigstore/cosign/v3/cmd/cosign v3.1.1 ;;
apidiff) install "$1" golang.org/x/exp/cmd/apidiff v0.0.0-20261121134650-e1094eeca1b5 ;;
*)
	echo "usage: $0 control-plane|controller-gen|crane|helm|golangci-lint|cosign|apidiff" >&2
	exit 2
	;;
esac
