#!/bin/bash
# Passthrough beside the block path, on one namespace. The times are an emulator's: they are
# printed, not judged.
# shellcheck source=helpers.sh
. "$(dirname "$0")/helpers.sh"

outside() {
	add_namespace 1 512M logical_block_size=4096,physical_block_size=4096
	run_guest
	echo "passthru:"
	audit "$work/trace" --phase 1 --in-flight 4 --queues 2
	echo "block:"
	audit "$work/trace" --phase 2
	refuse 'never 3 queues' audit "$work/trace" --phase 1 --queues 3 # the guest has two CPUs
}

# timed PATH NAME FIO_OPTION...: prints fio's own time, which leaves out its start.
timed() {
	local milliseconds

	milliseconds=$(fio --name="$2" --directory=/mnt --filename="$1" --size=48m --fallocate=none \
		--minimal --eta=never "${@:3}" | awk -F';' '/^3;/ { print $9 + $50 }')
	echo "| $2 | $1 | $milliseconds |"
}

inside() {
	local path

	mkfs.hintfs /dev/ng0n1 >/dev/null
	echo "| workload | path | ms |"
	for path in passthru block; do
		nvme verify /dev/nvme0n1 -s 0 -c 0 >/dev/null # starts a phase of the trace
		mount_volume $path /dev/nvme0n1
		timed $path seq-write --rw=write --bs=1m --end_fsync=1
		timed $path fsync --rw=randwrite --bs=4k --fsync=1 --io_size=1m
		cksum </mnt/$path >$path.sum
		unmount_volume
		mount_volume $path /dev/nvme0n1
		timed $path rand-read --rw=randread --bs=4k --io_size=4m
		timed $path seq-read --rw=read --bs=1m
		unmount_volume
	done

	# Each path reads what the other wrote.
	nvme verify /dev/nvme0n1 -s 0 -c 0 >/dev/null
	mount_volume block /dev/ng0n1
	cksum </mnt/passthru | cmp - passthru.sum
	unmount_volume
	mount_volume passthru /dev/ng0n1
	cksum </mnt/block | cmp - block.sum
	unmount_volume
	fsck.hintfs -n -f /dev/ng0n1
}

main "$@"
