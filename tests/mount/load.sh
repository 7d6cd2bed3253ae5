#!/bin/bash
# Concurrent load, each followed by a remount and fsck.
# shellcheck source=lib.bash
. "$(dirname "$0")/lib.bash"

test_own_stress() {
	new_mount 512M -o cache=4M
	(cd "$mnt" && stress "$seed" 6 4000)
	verify_across_remount
}

test_own_stress_on_a_mirror_of_small_members() {
	truncate -s 96M one two
	mkfs.hintfs --mirror one two
	image=$work/one
	mount_volume
	(cd "$mnt" && stress $((seed + 1)) 4 3000)
	verify_across_remount
}

test_stress_ng() {
	local stressor

	need stress-ng
	new_mount 1G
	for stressor in access chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl \
		filename flock fpunch hdd iomix link lockf mknod msync open rename symlink utime xattr; do
		stress-ng --temp-path "$mnt" --verify --timeout 1 --"$stressor" 1 --hdd-bytes 32M \
			--fallocate-bytes 32M --iomix-bytes 32M --copy-file-bytes 128M --msync-bytes 8M \
			--dirdeep-inodes 2000 --dir-dirs 512 --dentries 512
	done
	verify_across_remount
}

test_fio_engines() {
	need fio
	new_mount 512M -o async_dio
	fio --directory="$mnt" --size=24m --rw=randwrite --verify=crc32c --verify_fatal=1 \
		--verify_state_save=0 --randseed="$seed" --minimal \
		--name=unaligned --bsrange=1k-70k --bs_unaligned --fsync=50 \
		--name=mapped --ioengine=mmap --bs=16k \
		--name=queued --ioengine=libaio --direct=1 --iodepth=300 --bs=8k \
		--name=large --direct=1 --bs=4m
	verify_across_remount
}

test_dbench() {
	need dbench
	new_mount 512M
	dbench --directory="$mnt" --timelimit=5 4 | tee dbench.log
	grep -q ^Throughput dbench.log
	if grep ERROR dbench.log; then
		fail "dbench met errors"
	fi
	verify_across_remount
}

run_tests
