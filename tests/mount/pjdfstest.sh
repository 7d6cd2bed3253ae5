#!/bin/bash
# Usage: pjdfstest.sh TREE, where TREE is a built pjdfstest.
# shellcheck source=lib.bash
. "$(dirname "$0")/lib.bash"

tree=${1:+$(realpath "$1")}
show_output=yes

test_all() {
	[[ -x $tree/pjdfstest ]] || skip "give the path of a built pjdfstest tree"
	need prove
	new_mount 1G
	(cd "$mnt" && prove --recurse --QUIET "$tree/tests")
	finish
}

run_tests
