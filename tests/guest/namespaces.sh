#!/bin/bash
# A hot and a cold namespace on passthrough, audited from QEMU's trace. QEMU reports the deallocate
# hints; its write hints are one block, so those are given with --hint.
# shellcheck source=helpers.sh
. "$(dirname "$0")/helpers.sh"

outside() {
	local format=logical_block_size=4096,physical_block_size=4096,discard_granularity=1048576

	add_namespace 1 64M $format
	add_namespace 2 64M $format
	run_guest
	audit "$work/trace" --write-unit 16384 --deallocate-unit 1048576
	# mkfs alone writes a little to both.
	audit "$work/trace" --namespaces 2 --bytes-each $((8 << 20))
	refuse 'writes are off' audit "$work/trace" --write-unit 65536
	refuse 'deallocations are off' audit "$work/trace" --deallocate-unit 3145728
	refuse 'fewer than 3' audit "$work/trace" --namespaces 3
}

inside() {
	mkfs.hintfs --hint npwg=16K,npwa=16K,nows=128K --hot /dev/ng0n1 --cold /dev/nvme0n2
	churn /dev/ng0n1,/dev/nvme0n2 72 216
}

main "$@"
