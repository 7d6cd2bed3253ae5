#!/bin/bash
# Finding a volume's members, and the refusals on the way to a mount.
# shellcheck source=helpers.bash
. "$(dirname "$0")/helpers.bash"
need_mounts
need jq mkfs.ext4 python3

# mounts_with COUNT [OPTION]... DEV
mounts_with() {
	mount_volume "${@:2}"
	holds "$(hintctl stats --json mnt)" "[.members[] | select(.state == \"current\")] | length == $1"
	unmount_volume
}

test_one_member_leads_to_the_others_whatever_their_names() {
	mkdir far
	mkfs.hintfs -q --size 16M 'a, 1.img' 'b,2.img'
	mounts_with 2 'b,2.img'
	mv 'b,2.img' far/
	mounts_with 2 'a, 1.img,far/b,2.img'
	mounts_with 2 'a\, 1.img, far/b\,2.img'
}

test_missing_foreign_and_repeated_members() {
	mkdir mnt away
	mkfs.hintfs -q --size 16M a.img away/b.img
	mkfs.hintfs -q --size 16M other.img
	truncate -s 16M blank.img
	refused 'missing' hintfs a.img mnt
	refused 'other.img' hintfs a.img,other.img mnt
	refused 'blank.img' hintfs blank.img mnt
	refused 'a.img: named twice' hintfs a.img,./a.img mnt
	refused 'absent.img: .*No such file' hintfs a.img,absent.img mnt
}

test_a_stale_member_is_refused() {
	mkdir old
	mkfs.hintfs -q --size 16M a.img b.img
	cp b.img old/
	mount_volume a.img
	echo new >mnt/file
	unmount_volume
	mv old/b.img .
	refused 'b.img is stale' hintfs a.img mnt
}

test_a_copy_of_a_member_is_never_guessed_at() {
	mkdir mnt
	mkfs.hintfs -q --size 16M a.img b.img
	cp b.img backup.img
	refused 'b.img and .*backup.img are copies' hintfs a.img mnt
	mounts_with 2 a.img,b.img
}

test_a_member_that_shrank_is_refused() {
	mkdir mnt
	mkfs.hintfs -q --size 32M a.img
	truncate -s 16M a.img
	refused 'a.img: .*(small|short)' hintfs a.img mnt
}

test_an_unknown_feature_is_refused() {
	mkdir mnt
	mkfs.hintfs -q --size 16M -L future a.img
	python3 "$tests_dir/cli/feature.py" a.img
	refused 'a.img: .*feature' hintfs a.img mnt
	refused "holds a hintfs volume \(labelled 'future'\)" mkfs.hintfs a.img
}

test_a_member_given_to_another_filesystem_is_left_alone() {
	mkdir mnt
	mkfs.hintfs -q --size 16M --mirror a.img b.img
	mkswap -q b.img 2>/dev/null
	contains "$(mentions b.img hintfs)" '^[1-9]'
	refused 'b.img: was a hintfs member, but now holds swap' hintfs a.img,b.img mnt
	refused 'missing' hintfs a.img mnt
	cp b.img swap.copy
	mounts_with 1 -o degraded a.img 2>/dev/null
	cmp b.img swap.copy
}

test_a_mounted_volume_is_refused() {
	mkdir other
	mkfs.hintfs -q --size 16M a.img
	mount_volume a.img
	echo kept >mnt/file
	refused "a.img: in use: it is mounted on $PWD/mnt" mkfs.hintfs -f a.img
	refused "a.img: in use: it is mounted on $PWD/mnt" hintfs a.img other
	unmount_volume
	mount_volume a.img
	equal "$(<mnt/file)" kept
}

test_a_device_that_another_filesystem_has_mounted_is_refused() {
	mkdir mnt
	mkfs.ext4 -q a.img 16M >/dev/null
	attach a.img
	mount -o ro "$loop" mnt
	refused "$loop: in use: it is mounted on $PWD/mnt" mkfs.hintfs -f "$loop"
}

test_a_holder_that_is_finishing_is_waited_for() {
	truncate -s 16M a.img
	coproc python3 -c '
import fcntl, time
with open("a.img", "r+b") as image:
    fcntl.lockf(image, fcntl.LOCK_EX)
    print("held", flush=True)
    time.sleep(0.5)
    open("released", "w").close()'
	read -r _ <&"${COPROC[0]}"
	mkfs.hintfs -q a.img
	[[ -e released ]] || fail "mkfs did not wait"
}

test_missing_privileges() {
	truncate -s 16M a.img
	refused 'a.img: .*Permission denied; run as root' as_nobody mkfs.hintfs a.img
	refused 'b.img: cannot create: Permission denied' as_nobody mkfs.hintfs --size 16M b.img
}

test_block_devices_are_found_by_uuid_and_label() {
	local label="cli, test $$" first uuid

	truncate -s 16M a.img b.img c.img
	attach a.img
	first=$loop
	attach b.img
	uuid=$(mkfs.hintfs --json -L "$label" "$first" "$loop" | jq -r .uuid)
	mounts_with 2 "$loop"
	mounts_with 2 "UUID=${uuid^^}"
	mounts_with 2 "label=\"$label\""
	attach c.img
	mkfs.hintfs -q -L "$label" "$loop"
	refused 'matches two volumes' hintfs "LABEL=$label" mnt
	refused 'no block device holds' hintfs "LABEL=no $label" mnt
	refused 'has only 16 MiB' mkfs.hintfs -f --size 1G "$loop"
}

run_cases
