#!/bin/bash
# Passthrough to Linux's NVMe target, whose hints are not powers of two: NPWG 16 KiB, NOWS 192 KiB
# and NPDG 3 MiB. The audit reads QEMU's log of the disk behind the target.
# shellcheck source=helpers.sh
. "$(dirname "$0")/helpers.sh"

outside() {
	# Behind the target, Linux cuts a discard at the wrong places unless its unit is a power of two.
	local log=("$work/log" --format write-log --rejoin)

	truncate -s 144M "$work/disk"
	: >"$work/log"
	qemu=(-blockdev "driver=file,node-name=file,filename=$work/disk,discard=unmap,cache.no-flush=on"
		-blockdev "driver=file,node-name=log,filename=$work/log,cache.no-flush=on"
		-blockdev "driver=blklogwrites,node-name=disk,file=file,log=log,log-sector-size=4096,discard=unmap"
		-device "virtio-blk-pci,drive=disk,request-merging=off,logical_block_size=4096,physical_block_size=16384,opt_io_size=196608,discard_granularity=3145728")
	run_guest
	audit "${log[@]}" --write-unit 16384 --write-size 196608 --deallocate-unit 3145728
	refuse 'writes are off' audit "${log[@]}" --write-unit 49152
	refuse 'write size' audit "${log[@]}" --write-size 131072
	refuse 'deallocations are off' audit "${log[@]}" --deallocate-unit 4194304
}

export_disk() {
	local subsystem=/sys/kernel/config/nvmet/subsystems/hintfs port=/sys/kernel/config/nvmet/ports/1

	# The log should show the commands as they were sent.
	echo 2 >/sys/block/vda/queue/nomerges
	mkdir -p $subsystem/namespaces/1 $port
	echo 1 >$subsystem/attr_allow_any_host
	echo -n /dev/vda >$subsystem/namespaces/1/device_path
	echo 1 >$subsystem/namespaces/1/enable
	echo loop >$port/addr_trtype
	ln -s $subsystem $port/subsystems/
	echo transport=loop,nqn=hintfs >/dev/nvme-fabrics
	until [[ -e /dev/ng0n1 && -e /dev/nvme0n1 ]]; do
		sleep 0.1
	done
}

inside() {
	local hint

	export_disk
	for hint in write_granularity:16384 optimal_write:196608 deallocate_granularity:3145728 \
		write_unit:16384 write_size:196608 deallocate_unit:3145728; do
		expect "\"${hint%:*}\": ?${hint#*:}\\b" hintctl probe --json /dev/ng0n1
	done
	mkfs.hintfs /dev/ng0n1
	churn /dev/ng0n1 88 264
}

main "$@"
