#!/bin/bash
# Full volumes, and idle ones.
# shellcheck source=lib.bash
. "$(dirname "$0")/lib.bash"

fill() {
	refused 'no space' dd if=/dev/zero of="$mnt/$1" bs=1M
}

# Prints how many files fitted.
create_until_full() {
	python3 - "$mnt" <<'END'
import errno, itertools, sys
try:
    for count in itertools.count():
        with open(f"{sys.argv[1]}/{count}", "wb", buffering=0) as file:
            file.write(b"x" * 3000)
except OSError as error:
    if error.errno != errno.ENOSPC:
        raise
print(count)
END
}

test_tiny_files_fit_again_and_again() {
	local first count

	new_mount 64M
	for _ in 1 2 3 4; do
		count=$(create_until_full)
		: "${first:=$count}"
		((count > 1000 && count * 100 >= first * 99)) || fail "$count files after $first"
		find "$mnt" -mindepth 1 -delete
	done
	finish
}

test_a_full_volume_says_so_and_still_works() {
	local size

	new_mount 256M
	echo small >"$mnt/small"
	fill big
	size=$(stat -c %s "$mnt/big")
	((size >= 192 * 1024 * 1024)) || fail "only $size bytes fitted"
	dd if=/dev/urandom of="$mnt/big" bs=1M count=16 conv=notrunc,fsync status=none
	mv "$mnt/small" "$mnt/moved"
	truncate -s -1M "$mnt/big"
	rm "$mnt/big"
	head -c $((size * 9 / 10)) /dev/zero >"$mnt/next"
	verify_across_remount
}

test_what_df_offers_fits() {
	new_mount 128M
	cp -a /usr/include/linux "$mnt"
	touch "$mnt/rest"
	head -c "$(available_bytes)" /dev/zero >"$mnt/rest"
	finish
}

test_fallocate_reserves() {
	new_mount 128M
	fallocate -l 32M "$mnt/reserved"
	fill big
	dd if=/dev/urandom of="$mnt/reserved" bs=1M count=32 conv=notrunc,fsync status=none
	verify_across_remount
}

# A daemon that is never scheduled uses no CPU and writes nothing.
activity() {
	grep -h ctxt_switches "/proc/$daemon/status"
	cut -d' ' -f14,15 "/proc/$daemon/stat"
	stat -c %y "$image"
}

is_still() {
	local before

	before=$(activity)
	sleep 3
	[[ $(activity) == "$before" ]]
}

test_a_nearly_full_volume_goes_idle() {
	need fio
	make_volume 128M
	start_daemon
	fio --name=churn --filename="$mnt/f" --size=$(($(available_bytes) * 99 / 100)) \
		--fallocate=none --rw=randwrite --bs=64k --loops=2 --randseed="$seed" --minimal
	eventually is_still
	finish
	wait "$daemon"
}

run_tests
