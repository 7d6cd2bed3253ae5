/*
 * Devices that take no time, for reproducible images.
 *
 * Where the engine puts a block depends on which request completes first and on when its timers
 * fire. On a virtual clock, with each request finished before the next starts, neither can vary.
 */
#ifndef HINTFS_MKFS_LOCKSTEP_H
#define HINTFS_MKFS_LOCKSTEP_H

#include "device/device.h"

struct lockstep {
	struct device device; /* use this in place of `inner`; it needs no closing */
	struct device *inner;
	struct loop_timer timer;
	TAILQ_HEAD(, device_io) finished;
};

/* `loop` has a virtual clock, and is not the loop of `inner`. */
void lockstep_init(struct lockstep *lockstep, struct loop *loop, struct device *inner);

#endif
