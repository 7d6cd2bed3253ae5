#!/bin/bash
# Usage: xfstests.sh TREE [ARGUMENT]..., where TREE is a built xfstests.
# shellcheck source=lib.bash
. "$(dirname "$0")/lib.bash"

# The arguments go to its `check`; the default is the generic quick group. FILESYSTEM=ext4 gives the
# figures to compare with. RESULTS keeps the output, and TEST_SECONDS limits each test.
tree=${1:+$(realpath "$1")}
selection=("${@:2}")
filesystem=${FILESYSTEM:-hintfs}
show_output=yes

add_users() {
	local user

	overlay_directory /etc
	mkdir home
	for user in fsgqa 123456-fsgqa fsgqa2; do
		id "$user" &>/dev/null ||
			useradd --badname --no-log-init --create-home --home-dir "$work/home/$user" "$user"
	done
}

# xfstests names the tools after the type that the mount table shows.
add_tools() {
	printf '#!/bin/sh\nexec mkfs.hintfs -f "$@"\n' >/sbin/mkfs.fuseblk.hintfs
	printf '#!/bin/sh\nexec fsck.hintfs -n -f "$@"\n' >/sbin/fsck.fuseblk.hintfs
	chmod +x /sbin/{mkfs,fsck}.fuseblk.hintfs
}

list_tests() {
	./check -n "${selection[@]}" | grep -oE '^[a-z0-9]+/[0-9]+'
}

# One `check` for each test, so that a time limit or a wedged mount costs only that test.
run_test() {
	local log=$RESULT_BASE/${1//\//-}.log outcome=passed

	timeout --kill-after=10 "${TEST_SECONDS:-300}" ./check "$1" &>"$log" </dev/null ||
		outcome=$( (($? < 124)) && echo failed || echo timed-out)
	if [[ $outcome == passed ]] && grep -q '^Not run:' "$log"; then
		outcome="not-run $(sed -n 's/.*\[not run\] *//p' "$log" | head -n 1)"
	elif [[ $outcome != passed ]]; then
		umount --lazy "$TEST_DIR" "$SCRATCH_MNT" &>/dev/null || true
		mkfs -t "$FSTYP" "$TEST_DEV" &>/dev/null </dev/null || true
	fi
	echo "$1 $outcome"
}

run_check() {
	local test tests

	export FSTYP=${filesystem/#hintfs/fuseblk.hintfs} TEST_DIR=$work/test SCRATCH_MNT=$work/scratch
	export RESULT_BASE=${RESULTS:-$work/results} TEST_DEV SCRATCH_DEV
	((${#selection[@]})) || selection=(-g generic/quick)
	add_users
	add_tools
	mkdir -p "$TEST_DIR" "$SCRATCH_MNT" "$RESULT_BASE"
	truncate -s 4G test.image scratch.image
	TEST_DEV=$(attach_loop test.image)
	SCRATCH_DEV=$(attach_loop scratch.image)
	mkfs -t "$FSTYP" "$TEST_DEV" >/dev/null
	cd "$tree" || exit
	tests=$(list_tests)
	for test in $tests; do
		run_test "$test"
	done | tee "$RESULT_BASE/outcomes"
	cut -d' ' -f2 "$RESULT_BASE/outcomes" | sort | uniq -c
	if grep -E ' (failed|timed-out)$' "$RESULT_BASE/outcomes" | cut -d' ' -f1 |
		grep -vxFf <(grep -o '^generic/[0-9]*' "$here/xfstests.expected"); then
		fail "these failures are not in xfstests.expected"
	fi
}

test_check() {
	[[ -x $tree/check && -x $tree/ltp/fsstress ]] || skip "give the path of a built xfstests tree"
	need_loop
	in_namespace run_check
}

run_tests "$tree" "${selection[@]}"
