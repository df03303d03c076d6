#!/bin/sh
# Runs the tests in files tagged "system", and not the others again.
set -eu
cd "$(dirname "$0")/.."

if [ "$(id -u)" != 0 ]; then
	echo "the system tests mount file systems and run containers: run them as root" >&2
	exit 1
fi
# These can take minutes, which should not count against a test's time limit.
hack/debian-rootfs.sh >/dev/null
hack/tool.sh cosign >/dev/null

tagged() { grep -rl --include='*_test.go' '^//go:build .*system' "$@" | xargs -r grep -L '^//go:build .*!system'; }
status=0
for folder in $(tagged . | xargs -n1 dirname | sort -u); do
	tests=$(tagged "$folder"/*_test.go | xargs sed -n 's/^func \(Test[A-Za-z0-9_]*\)(t .*/\1/p' | paste -sd '|')
	if [ -z "$tests" ]; then
		echo "$folder has system files but no test in them" >&2
		exit 1
	fi
	go test -C "$folder" -tags system -count 1 -timeout 40m -run "^($tests)\$" . || status=1
done
exit $status
