#!/bin/sh
# Prints the path of a Debian tree (bookworm, minbase, with ca-certificates) for
# the system tests and the benchmarks. The first call needs root and debootstrap.
set -eu

cache=${MTSS_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/mtss-oci}
tree=$cache/debian-bookworm

if [ ! -d "$tree" ]; then
	if [ "$(id -u)" != 0 ] || ! command -v debootstrap >/dev/null; then
		echo "$tree is missing: install debootstrap and run $0 as root" >&2
		exit 1
	fi
	mkdir -p "$cache"
	partial=$(mktemp -d "$tree.XXXXXX")
	trap 'rm -rf --one-file-system "$partial"' EXIT
	trap 'exit 1' HUP INT TERM
	debootstrap --variant=minbase --include=ca-certificates bookworm "$partial" >&2
	rm -f "$partial"/var/cache/apt/archives/*.deb
	chmod 755 "$partial"
	# The rename fails if another run finished first, and then its tree will do.
	mv -T "$partial" "$tree" 2>/dev/null || [ -d "$tree" ]
fi
echo "$tree"
