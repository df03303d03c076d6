#!/bin/sh
# Compares what pkg/ exports with the baseline in api/.
#   check   fails on any difference
#   update  records additions, and fails on anything that would break a caller
set -eu
cd "$(dirname "$0")/.."
apidiff=$(hack/tool.sh apidiff)
mode=${1:?usage: $0 check|update}

status=0
for package in $(go list ./pkg/...); do
	baseline=api/${package##*/}.export
	if [ -f "$baseline" ]; then
		broken=$("$apidiff" -incompatible "$baseline" "$package")
		changed=$("$apidiff" "$baseline" "$package")
	else
		broken='' changed="- a new package"
	fi
	if [ -n "$broken" ]; then
		printf '%s would break its callers:\n%s\n' "$package" "$broken" >&2
		status=1
	elif [ -n "$changed" ] && [ "$mode" = update ]; then
		"$apidiff" -w "$baseline" "$package"
	elif [ -n "$changed" ]; then
		printf '%s exports more than its baseline; if that is meant for good, run make api:\n%s\n' "$package" "$changed" >&2
		status=1
	fi
done
exit $status
