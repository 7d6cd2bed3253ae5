#!/bin/bash
# Real applications on a mount. Too slow for every change: make check-apps.
# shellcheck source=lib.bash
. "$(dirname "$0")/lib.bash"

test_git() {
	need git
	export GIT_CONFIG_GLOBAL=/dev/null
	new_mount 1G
	cp -a /usr/include "$mnt/origin"
	git -C "$mnt/origin" init --quiet
	git -C "$mnt/origin" add --all
	git -C "$mnt/origin" -c user.name=test -c user.email=test@localhost -c gc.auto=0 \
		commit --quiet -m all
	git clone --quiet --no-local "$mnt/origin" "$mnt/clone"
	git -C "$mnt/origin" gc --quiet
	remount
	for repository in origin clone; do
		git -C "$mnt/$repository" fsck --full --strict
		expect_equal "$(git -C "$mnt/$repository" status --porcelain)" ""
	done
	finish
}

test_building_this_project() {
	local built=$mnt/source/build

	need autoreconf
	new_mount 1G
	mkdir -p "$built"
	tar -C "$here/../.." --exclude=./.git --exclude='./build*' --exclude=./config.status -c . |
		tar -C "$mnt/source" -x
	(cd "$built" && autoreconf -i .. && ../configure CFLAGS=-O0 && make)
	"$built/mkfs/mkfs.hintfs" --size 64M "$mnt/inner"
	"$built/tools/fsck.hintfs" -n -f "$mnt/inner"
	verify_across_remount
}

postgres() {
	as_nobody pg_ctl --wait -D "$mnt" -l "$work/run/log" \
		-o "-c listen_addresses= -k $work/run" "$@"
}

test_postgresql() {
	need_postgres
	export PGHOST=$work/run PGDATABASE=postgres
	new_mount 2G
	install -d -o "$NOBODY" run
	chown "$NOBODY" "$mnt"
	as_nobody initdb --data-checksums -D "$mnt"
	trap 'postgres --mode=immediate stop 2>/dev/null || true' EXIT
	postgres start
	as_nobody pgbench --initialize --scale=5
	as_nobody pgbench --client=4 --transactions=2000
	postgres --mode=immediate stop
	remount
	postgres start
	expect_equal "$(as_nobody psql -Atc 'select count(*), sum(delta) =
		(select sum(abalance) from pgbench_accounts) from pgbench_history')" '8000|t'
	postgres stop
	pg_checksums --check -D "$mnt"
	finish
}

test_rsync() {
	need rsync setfacl setfattr
	new_mount 1G
	cp -a /usr/include source
	ln source/stdio.h source/linked
	mkfifo source/fifo
	mknod source/device c 1 3
	truncate -s 100M source/sparse
	setfattr -n user.note -v text source/stdio.h
	setfacl -m "u:$NOBODY:rw" source/stdlib.h
	setfacl -d -m "g:$NOBODY:rx" source/linux
	rsync -aHAX --sparse source "$mnt"
	remount
	expect_equal "$(rsync -aHAX --checksum --itemize-changes --dry-run --delete source "$mnt")" ""
	finish
}

run_tests
