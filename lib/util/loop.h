/*
 * The event loop: cooperative tasks, timers and pollable sources on one thread.
 *
 * The code that calls loop_create() is itself a task, so a program simply calls blocking functions
 * and the loop runs while they wait. A task is never preempted: whatever it does between two waits
 * is atomic, and nothing needs a lock. Timer and source callbacks must not wait.
 *
 * With LOOP_CLOCK_VIRTUAL, time stands still while anything can run and then jumps to the next
 * timer, so a run on simulated drives repeats exactly.
 */
#ifndef HINTFS_UTIL_LOOP_H
#define HINTFS_UTIL_LOOP_H

#include <bsd/sys/queue.h>
#include <bsd/sys/tree.h>

#include "util/base.h"

#define LOOP_NEVER UINT64_MAX

struct loop;
struct task;

enum loop_clock {
	LOOP_CLOCK_REAL,
	LOOP_CLOCK_VIRTUAL,
};

/* Tasks that wait for one condition. Zeroed is empty. A woken task rechecks its condition. */
struct waitq {
	struct task *first;
	struct task *last;
};

/* Zero it and set `fire`. */
struct loop_timer {
	void (*fire)(struct loop_timer *timer);
	uint64_t deadline_ns;
	uint64_t order; /* 0 while stopped; breaks ties in the order of starting */
	RB_ENTRY(loop_timer) link;
};

/*
 * Something outside the thread that produces events. `poll` runs each time the ready tasks have
 * all had a turn. It submits what is queued, handles what has arrived, never blocks, and returns
 * whether it did anything. The loop sleeps until `fd` is readable; a negative `fd` is ignored.
 */
struct loop_source {
	bool (*poll)(struct loop_source *source);
	int fd;
	TAILQ_ENTRY(loop_source) link;
};

/* NULL when out of memory. */
struct loop *loop_create(enum loop_clock clock);
/* Call from the creating task, once every spawned task has returned. */
void loop_destroy(struct loop *loop);
/* Monotonic. */
uint64_t loop_now_ns(const struct loop *loop);
/* Keep polling this long after the last event before sleeping. The default is 0. */
void loop_set_spin(struct loop *loop, uint64_t spin_ns);

/* Queues `run` as a new task with a 256 KiB stack. Returns 0 or -ENOMEM. */
int loop_spawn(struct loop *loop, void (*run)(void *argument), void *argument);
/* Lets sources, timers and the other ready tasks run. */
void loop_yield(struct loop *loop);
void loop_sleep(struct loop *loop, uint64_t duration_ns);
void loop_wait(struct loop *loop, struct waitq *queue);
/* Returns false if the deadline came first. */
bool loop_wait_until(struct loop *loop, struct waitq *queue, uint64_t deadline_ns);
void waitq_wake_one(struct waitq *queue);
void waitq_wake_all(struct waitq *queue);

/* Starting a running timer moves it. Stopping a stopped one does nothing. */
void loop_timer_start(struct loop *loop, struct loop_timer *timer, uint64_t deadline_ns);
void loop_timer_stop(struct loop *loop, struct loop_timer *timer);

/* Returns 0 or -ENOMEM. Neither may be called from a callback. */
int loop_add_source(struct loop *loop, struct loop_source *source);
void loop_remove_source(struct loop *loop, struct loop_source *source);

#endif
