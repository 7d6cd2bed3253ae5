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
	printf '#!/bin/sh\nexec mkfs.hintfs "$@"\n' >/sbin/mkfs.fuseblk.hintfs
	printf '#!/bin/sh\nexec fsck.hintfs -n -f "$@"\n' >/sbin/fsck.fuseblk.hintfs
	chmod +x /sbin/{mkfs,fsck}.fuseblk.hintfs
}

# The tree itself stays as it is: only this mount namespace sees the addition.
describe_hintfs() {
	cat "$tree/common/rc" "$here/xfstests.bash" >"$work/rc"
	mount --bind "$work/rc" "$tree/common/rc"
	export MKFS_OPTIONS=-f
}

# Runs `check` on fresh devices until it ends, or has said nothing for too long.
run_batch() {
	local line status=0 check

	umount --lazy "$TEST_DIR" "$SCRATCH_MNT" &>/dev/null || true
	rm -f "$work"/{test.image,scratch.image,output}
	truncate -s 4G "$work"/{test,scratch}.image
	TEST_DEV=$(attach_loop "$work/test.image")
	SCRATCH_DEV=$(attach_loop "$work/scratch.image")
	mkfs -t "$FSTYP" "$TEST_DEV" &>"$work/mkfs.log"
	mkfifo "$work/output"
	set -m
	./check "$@" &>"$work/output" </dev/null &
	check=$!
	set +m
	while ((status == 0)); do
		IFS= read -r -t "${TEST_SECONDS:-300}" line || status=$?
		((status <= 128)) || line+=" [timed out]"
		[[ $line == *'[expunged]' ]] || echo "$line"
	done <"$work/output"
	kill -KILL -- "-$check" 2>/dev/null || true
	wait "$check" 2>/dev/null || true
	losetup --detach "$TEST_DEV" "$SCRATCH_DEV"
}

# Turns the output of `check` into a line for each test. A pass is a name and a time, nothing else.
outcomes() {
	awk 'function conclude() {
		if (text ~ /\[timed out\]/) print name, "timed-out"
		else if (sub(/^[ 0-9s.]*\[not run\] */, "", text)) print name, "not-run", text
		else if (text ~ /^ *([0-9]+s \.\.\. *)?[0-9]+s *$/) print name, "passed"
		else if (name) print name, "failed"
		name = text = ""
	}
	/^(Ran:|FSTYP|[a-z0-9]+\/[0-9]+( |$))/ { conclude() }
	/^[a-z0-9]+\/[0-9]+( |$)/ { name = $1; $1 = "" }
	name { text = text " " $0 }
	END { conclude() }' "$RESULT_BASE/output"
}

run_check() {
	local total count=0

	export FSTYP=${filesystem/#hintfs/fuseblk.hintfs} TEST_DIR=$work/test SCRATCH_MNT=$work/scratch
	export RESULT_BASE=${RESULTS:-$work/results} TEST_DEV SCRATCH_DEV
	((${#selection[@]})) || selection=(-g generic/quick)
	add_users
	add_tools
	[[ $filesystem != hintfs ]] || describe_hintfs
	mkdir -p "$TEST_DIR" "$SCRATCH_MNT" "$RESULT_BASE"
	cd "$tree" || exit
	: >"$RESULT_BASE/output"
	: >"$work/done"
	total=$(run_batch -n "${selection[@]}" | grep -cE '^[a-z0-9]+/[0-9]+ *$') ||
		fail "xfstests selects no tests"
	while ((count < total)); do
		run_batch -E "$work/done" "${selection[@]}" | tee -a "$RESULT_BASE/output"
		outcomes | tee "$RESULT_BASE/outcomes" | cut -d' ' -f1 >"$work/done"
		(($(wc -l <"$work/done") > count)) || fail "xfstests does not start"
		count=$(wc -l <"$work/done")
	done
	cut -d' ' -f2 "$RESULT_BASE/outcomes" | sort | uniq -c
	[[ $filesystem == hintfs ]] || return 0
	if awk '$2 == "failed" || $2 == "timed-out" { print $1 }' "$RESULT_BASE/outcomes" |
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
