# shellcheck shell=bash
# What xfstests has to be told about hintfs. xfstests.sh has each test read this after common/rc.

_try_scratch_mkfs_sized() {
	mkfs.hintfs -f --size "$1" "$SCRATCH_DEV"
}

_filesystem_timestamp_range() {
	echo -9223372036854775808 9223372036854775807
}

_label_get_max() {
	echo 64
}

# The range of fstrim covers the cleaner's reserve, which df leaves out.
_discard_max_offset_kb() {
	echo $(($(blockdev --getsize64 "$2") / 1024))
}

_require_names_are_bytes() {
	true
}
