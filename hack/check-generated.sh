#!/bin/sh
# Fails if generating again would change any file. It works on a copy.
set -eu
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/committed"
git ls-files -z --cached --others --exclude-standard | tar --null --ignore-failed-read -T - -cf - | tar -C "$scratch/committed" -xf -
cp -R "$scratch/committed" "$scratch/generated"
make --no-print-directory -C "$scratch/generated" generate >/dev/null
go mod tidy -C "$scratch/generated"
go mod tidy -C "$scratch/generated/test/differential"

if ! (cd "$scratch" && diff -ru committed generated); then
	echo "these files are stale: run make generate and go mod tidy" >&2
	exit 1
fi
