# shellcheck shell=bash
# For cases.sh, in the guest. A helper that finds something wrong says so and ends the case.

next_port=4420

fail() {
	echo "  $*" >&2
	exit 1
}

# expect WHAT FOUND OPERATOR WANTED, with one of test's numeric operators.
expect() {
	test "$2" "$3" "$4" || fail "$1 is $2; expected $3 $4"
}

# expect_share WHAT PART WHOLE: at least 90%.
expect_share() {
	expect "the whole of $1" "$3" -gt 0
	echo "  $1: $2 of $3 ($((100 * $2 / $3))%)"
	expect "the percentage of $1" $((100 * $2 / $3)) -ge 90
}

# expect_json FILTER COMMAND...
expect_json() {
	local json
	json=$("${@:2}")
	jq -e "$1" <<<"$json" >/dev/null || fail "${*:2}: not ($1) in $json"
}

# eventually COMMAND...: tries for a minute, which only a failure should need.
eventually() {
	local deadline=$((SECONDS + 60))
	until "$@"; do
		((SECONDS < deadline)) || fail "still not true after a minute: $*"
		sleep 0.3
	done
}

# The numbers in a node's name are not its NSID.
find_namespaces() {
	local block
	for block in "/sys/class/nvme/${controller#/dev/}"/nvme*n*; do
		[[ -r $block/nsid && -c /dev/ng${block##*/nvme} ]] || return 1
		namespace[$(<"$block/nsid")]=/dev/ng${block##*/nvme}
	done
	((${#namespace[@]} == $1))
}

# attach DRIVE NAMESPACES: serves one of target.c's drives; sets $controller and ${namespace[NSID]}.
attach() {
	local nqn=/tmp/nqn.$next_port reply fabrics
	/build/tests/fabric/target "$1" "$next_port" >"$nqn" &
	target=$!
	eventually test -s "$nqn"
	exec {fabrics}<>/dev/nvme-fabrics
	# No keep-alive: on a busy machine the whole guest can stand still for longer than that.
	echo "transport=tcp,traddr=127.0.0.1,trsvcid=$next_port,keep_alive_tmo=0,nqn=$(<"$nqn")" \
		>&"$fabrics"
	IFS='=,' read -r _ reply _ <&"$fabrics"
	exec {fabrics}>&-
	controller=/dev/nvme$reply
	namespace=()
	eventually find_namespaces "$2"
}

mounted() {
	grep -q ' /mnt ' /proc/mounts
}

mounted_or_dead() {
	mounted || [[ ! -e /proc/$daemon/exe ]]
}

# start_daemon OPTIONS: mounts the drive's namespaces on /mnt, through passthrough.
start_daemon() {
	local IFS=,
	hintfs -f -o "io=passthru,$1" "${namespace[*]}" /mnt &
	daemon=$!
	eventually mounted_or_dead
	mounted || fail "the daemon did not mount"
}

stop_daemon() {
	umount /mnt
	wait "$daemon"
	daemon=
}

kill_daemon() {
	kill -9 "$daemon" 2>/dev/null || true
	wait "$daemon" 2>/dev/null || true
	daemon=
	! mounted || umount /mnt
}

detach() {
	[[ -z ${daemon:-} ]] || kill_daemon
	[[ -z ${controller:-} ]] || echo 1 >"/sys/class/nvme/${controller#/dev/}/delete_controller"
	[[ -z ${target:-} ]] || kill "$target"
}

# The target's counters come through the driver too, as a vendor log.
counters() {
	nvme get-log "$controller" --namespace-id="$1" --log-id=0xc1 --log-len=4096 --raw-binary |
		tr -d '\0'
}

# counter NSID NAME
counter() {
	counters "$1" | awk -v name="$2" '$1 == name { print $2 }'
}

# feature NVM_SET FEATURE: the current value, as nvme-cli reads it.
feature() {
	local text
	text=$(nvme get-feature "$controller" --feature-id="$2" --cdw11="$1")
	[[ $text =~ Current\ value:(0x)?([0-9a-f]+) ]] || fail "cannot read feature $2: $text"
	echo $((16#${BASH_REMATCH[2]}))
}

workload() {
	/build/tests/fabric/workload "$1" /mnt "${@:2}"
}

# Unmounts, and checks that no command went against a hint and that the volume is whole.
finish_volume() {
	local nsid
	stop_daemon
	for nsid in "${!namespace[@]}"; do
		[[ $(counter "$nsid" violations) == 0 ]] || fail "namespace $nsid: $(counters "$nsid")"
	done
	fsck.hintfs -n -f "${namespace[@]}" >/tmp/fsck.out || fail "fsck: $(</tmp/fsck.out)"
}
