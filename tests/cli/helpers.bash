# shellcheck shell=bash
# What the command-line tests share. Each case runs in an empty directory of its own.
set -euo pipefail

tests_dir=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
source_dir=$(dirname "$tests_dir")
export source_dir
PATH=$BUILD_DIR/mkfs:$BUILD_DIR/tools:$BUILD_DIR/fs:$PATH:/usr/sbin:/sbin
export LC_ALL=C
unset SOURCE_DATE_EPOCH

fail() {
	echo "${BASH_SOURCE[-1]##*/}: $*" >&2
	exit 1
}

skip() {
	echo "skipped: $*"
	exit 77
}

need() {
	local program

	for program; do
		command -v "$program" >/dev/null || skip "$program is not installed"
	done
}

need_mounts() {
	[[ $EUID == 0 && -w /dev/fuse ]] || skip "mounting needs root and /dev/fuse"
}

equal() {
	[[ $1 == "$2" ]] || fail "line ${BASH_LINENO[0]}: got '$1', expected '$2'"
}

# contains TEXT REGEX
contains() {
	grep -qE -- "$2" <<<"$1" || fail "line ${BASH_LINENO[0]}: no '$2' in: $1"
}

# holds JSON FILTER: the jq filter gives true.
holds() {
	jq -e "$2" <<<"$1" >/dev/null || fail "line ${BASH_LINENO[0]}: $2 is false of: $1"
}

# The names, sizes and contents of the files here, but for images that a daemon may be writing.
fingerprint() {
	local member busy=()

	if [[ ${mounted:-} ]]; then
		while read -r member; do
			busy+=(! -name "${member##*/}")
		done < <(hintctl stats --json mnt | jq -r '.members[].device // empty')
	fi
	find . -maxdepth 1 -type f "${busy[@]}" -exec cksum {} + | sort
}

# refused REGEX COMMAND...: it fails with one line that matches, and changes no file here.
refused() {
	local pattern=$1 before message status=0

	shift
	before=$(fingerprint)
	message=$("$@" 2>&1) || status=$?
	((status > 0 && status < 126)) || fail "status $status from $*: $message"
	[[ $message != *$'\n'* ]] || fail "more than one line from $*: $message"
	grep -qE -- "$pattern" <<<"$message" || fail "no '$pattern' from $*: $message"
	[[ $(fingerprint) == "$before" ]] || fail "$* changed a file"
}

# mentions FILE TEXT: prints how many lines of a mostly empty image have TEXT.
mentions() {
	tr -d '\0' <"$1" | grep -caF -- "$2" || true
}

as_nobody() {
	# Through a descriptor, since the build directory may be closed to other users.
	setpriv --reuid=65534 --regid=65534 --clear-groups /proc/self/fd/9 "${@:2}" \
		9<"$(command -v "$1")"
}

# Sets $loop to a loop device over a file. It is detached when the case ends.
attach() {
	loop=$(losetup --find --show "$@") || skip "no loop device can be had"
	loops+=("$loop")
}

# mount_volume [OPTION]... DEV: on ./mnt
mount_volume() {
	mkdir -p mnt
	hintfs "$@" mnt
	[[ $* == *"-o ro "* ]] || mounted=${*: -1}
}

# Returns once the daemon has let go of the devices.
unmount_volume() {
	umount mnt
	mounted=
}

end_case() {
	if grep -qF " $scratch/mnt " /proc/self/mounts; then
		umount "$scratch/mnt" || umount -l "$scratch/mnt"
	fi
	((${#loops[@]} == 0)) || losetup -d "${loops[@]}"
	chmod -R u+rwX "$scratch"
	rm -rf --one-file-system "$scratch"
}

# Runs every function whose name starts with test_, or those that match $CASES.
run_cases() {
	local name status result=0

	for name in $(compgen -A function test_ | grep -E "${CASES:-.}"); do
		set +e
		(
			set -eE
			loops=()
			scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/hintfs-cli.XXXXXX")
			trap end_case EXIT
			trap 'echo "line $LINENO failed: $BASH_COMMAND" >&2' ERR
			chmod 755 "$scratch"
			cd "$scratch"
			"$name"
		)
		status=$?
		case $status in
		0) echo "ok $name" ;;
		77) ((result)) || result=77 ;;
		*) echo "not ok $name" && result=1 ;;
		esac
	done
	return "$result"
}
