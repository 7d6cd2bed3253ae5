#!/bin/bash
# Placement and predictable latency through Linux's nvme-tcp driver: boots a guest for cases.sh.
set -euo pipefail

here=$(dirname "$(realpath "$0")")
for tool in nvme jq; do
	if ! PATH=/usr/sbin:/usr/bin command -v "$tool" >/dev/null; then
		echo "SKIP: fabric: $tool is missing (Debian: nvme-cli jq)"
		exit 77
	fi
done
job=$(mktemp -d)
trap 'rm -rf "$job"' EXIT
echo "exec bash /tests/fabric/cases.sh $*" >"$job/run.sh"
"$here/../guest/boot" "$job"
