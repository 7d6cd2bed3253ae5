# One Makefile for the whole tree. Each directory lists its own files in local.am.

AM_CPPFLAGS = -include config.h -I$(top_srcdir)/lib -I$(top_srcdir)/fs $(DEPS_CFLAGS)
BASE_CFLAGS = -std=gnu11 -pthread $(SANITIZE_FLAGS)
AM_CFLAGS = $(BASE_CFLAGS) -Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes \
	-Wmissing-prototypes -Wformat=2 -Wvla $(WERROR_CFLAGS)
AM_LDFLAGS = -pthread $(SANITIZE_FLAGS)

# Every program links the engine.
LDADD = libhintfs.a $(DEPS_LIBS) -lm

noinst_LIBRARIES = libhintfs.a
libhintfs_a_SOURCES =
bin_PROGRAMS =
sbin_PROGRAMS =
noinst_PROGRAMS =
EXTRA_PROGRAMS =
check_LIBRARIES =
check_PROGRAMS =
dist_man_MANS =
TESTS =
CLEANFILES =
EXTRA_DIST = .clang-format docs

include lib/util/local.am
include lib/format/local.am
include lib/nvme/local.am
include lib/sim/local.am
include lib/device/local.am
include lib/latency/local.am
include lib/log/local.am
include lib/store/local.am
include lib/inode/local.am
include lib/volume/local.am
include lib/check/local.am
include lib/cli/local.am
include fs/control/local.am
include fs/local.am
include mkfs/local.am
include tools/local.am
include tests/local.am
