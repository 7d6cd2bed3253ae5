#!/bin/bash
# Usage: fsstress.sh TREE, where TREE is a built xfstests. Runs fsstress and fsx on passthrough, on
# a hot and a cold namespace that are small enough to fill.
# shellcheck source=helpers.sh
. "$(dirname "$0")/helpers.sh"

tree=${1:-}
seed=${HINTFS_TEST_SEED:-1}

outside() {
	local format=logical_block_size=4096,physical_block_size=4096,discard_granularity=1048576

	if [[ ! -x $tree/ltp/fsstress || ! -x $tree/ltp/fsx ]]; then
		echo "SKIP: guest/fsstress: give the path of a built xfstests tree"
		return
	fi
	echo "HINTFS_TEST_SEED=$seed"
	mkdir -p "$work/job/bin"
	cp "$tree"/ltp/{fsstress,fsx} "$work/job/bin"
	echo "$seed" >"$work/job/seed"
	add_namespace 1 64M $format
	add_namespace 2 128M $format
	GUEST_TIMEOUT=1800 run_guest
	audit "$work/trace" --write-unit 16384 --deallocate-unit 1048576
	audit "$work/trace" --namespaces 2 --bytes-each $((8 << 20))
	echo "PASS: guest/fsstress"
}

inside() {
	seed=$(</job/seed)
	mkfs.hintfs -q --hint npwg=16K,npwa=16K,nows=128K --hot /dev/ng0n1 --cold /dev/ng0n2
	mount_volume passthru /dev/ng0n1,/dev/ng0n2 2>daemon.log
	fsx -q -S "$seed" -N 5000 -P /tmp /mnt/file
	fsstress -d /mnt/stress -s "$seed" -p 8 -n 2500
	find /mnt -printf '%s\n' >/dev/null
	hintctl scrub /mnt
	unmount_volume
	# fsstress ignores errors, so ask the daemon whether it met any.
	[[ ! -s daemon.log ]] || fail "the daemon said: $(<daemon.log)"
	fsck.hintfs -n -f /dev/ng0n1 /dev/ng0n2
}

main "$@"
