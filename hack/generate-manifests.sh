#!/bin/sh
# Copies the CRDs into the chart, and renders the chart into config/webhook.
# Run it after changing either. With a folder, it writes there instead.
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$root}
helm=$("$root/hack/tool.sh" helm)

mkdir -p "$out/charts/mtss-oci/files" "$out/config/webhook"
rm -f "$out"/charts/mtss-oci/files/*.yaml
cp "$root"/config/crd/mtss.dev_*.yaml "$out/charts/mtss-oci/files/"

manifests=$("$helm" template mtss-oci "$root/charts/mtss-oci" --namespace mtss-system --set crds.install=false)
{
	echo "# Code generated from charts/mtss-oci by hack/generate-manifests.sh. DO NOT EDIT."
	printf '%s\n' "$manifests" | grep -v -e '^# Source: ' -e '^$'
} >"$out/config/webhook/manifests.yaml"
