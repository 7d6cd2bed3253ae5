#include "util/loop.h"

#include <assert.h>
#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <time.h>

#include "util/array.h"
#include "util/fiber.h"

struct task {
	struct fiber fiber;
	struct loop *loop;
	void (*run)(void *argument);
	void *argument;
	struct waitq *queue; /* the one that the task is on, if any */
	struct task *previous;
	struct task *next;
	struct loop_timer timeout;
	bool timed_out;
};

struct loop {
	struct task root;
	struct task *current;
	struct waitq ready;
	struct waitq finished; /* kept for their stacks */
	size_t ready_count;
	size_t turns_left; /* before the sources are polled again */
	RB_HEAD(timer_tree, loop_timer) timers;
	uint64_t timers_started;
	TAILQ_HEAD(, loop_source) sources;
	ARRAY(struct pollfd) fds; /* one for each source */
	enum loop_clock clock;
	uint64_t virtual_ns;
	uint64_t spin_ns;
};

static int timer_compare(const struct loop_timer *a, const struct loop_timer *b)
{
	if (a->deadline_ns != b->deadline_ns)
		return a->deadline_ns < b->deadline_ns ? -1 : 1;
	return (a->order > b->order) - (a->order < b->order);
}

RB_GENERATE_INTERNAL(timer_tree, loop_timer, link, timer_compare, __attribute__((unused)) static)

static void enqueue(struct waitq *queue, struct task *task)
{
	task->queue = queue;
	task->previous = queue->last;
	task->next = NULL;
	*(queue->last ? &queue->last->next : &queue->first) = task;
	queue->last = task;
}

static void dequeue(struct task *task)
{
	struct waitq *queue = task->queue;

	if (!queue)
		return;
	*(task->previous ? &task->previous->next : &queue->first) = task->next;
	*(task->next ? &task->next->previous : &queue->last) = task->previous;
	task->queue = NULL;
}

static void make_ready(struct task *task)
{
	dequeue(task);
	loop_timer_stop(task->loop, &task->timeout);
	enqueue(&task->loop->ready, task);
	task->loop->ready_count++;
}

static void time_out(struct loop_timer *timer)
{
	struct task *task = container_of(timer, struct task, timeout);

	task->timed_out = true;
	make_ready(task);
}

static bool handle_events(struct loop *loop)
{
	struct loop_source *source;
	struct loop_timer *timer;
	bool progress = false;
	uint64_t now_ns;

	TAILQ_FOREACH(source, &loop->sources, link)
		progress |= source->poll(source);
	now_ns = loop_now_ns(loop);
	while ((timer = RB_MIN(timer_tree, &loop->timers)) && timer->deadline_ns <= now_ns) {
		loop_timer_stop(loop, timer);
		timer->fire(timer);
		progress = true;
	}
	return progress;
}

static void sleep_until_event(struct loop *loop)
{
	const struct loop_timer *timer = RB_MIN(timer_tree, &loop->timers);
	const uint64_t wait_ns = timer ? sub_or_zero(timer->deadline_ns, loop_now_ns(loop)) : 0;
	const struct timespec timeout = { (time_t)(wait_ns / NS_PER_S),
					  (long)(wait_ns % NS_PER_S) };
	const struct loop_source *source;
	nfds_t count = 0;

	if (timer && loop->clock == LOOP_CLOCK_VIRTUAL) {
		loop->virtual_ns += wait_ns;
		return;
	}
	TAILQ_FOREACH(source, &loop->sources, link)
		loop->fds.items[count++] = (struct pollfd){ .fd = source->fd, .events = POLLIN };
	assert((timer || count) && "every task waits and nothing can wake one");
	ppoll(loop->fds.items, count, timer ? &timeout : NULL, NULL);
}

static void wait_for_ready_task(struct loop *loop)
{
	uint64_t spin_end_ns = 0;

	for (;;) {
		const bool progress = handle_events(loop);

		if (loop->ready_count)
			return;
		if (progress || !spin_end_ns)
			spin_end_ns = loop_now_ns(loop) + loop->spin_ns;
		if (progress)
			continue;
		if (loop->clock == LOOP_CLOCK_REAL && loop_now_ns(loop) < spin_end_ns)
			sched_yield(); /* what we wait for may need this very CPU */
		else
			sleep_until_event(loop);
	}
}

/* Returns once the current task is next in line again. */
static void schedule(struct loop *loop)
{
	struct task *from = loop->current;

	if (!loop->turns_left) {
		wait_for_ready_task(loop);
		loop->turns_left = loop->ready_count;
	}
	loop->turns_left--;
	loop->ready_count--;
	loop->current = loop->ready.first;
	dequeue(loop->current);
	if (loop->current != from)
		fiber_switch(&from->fiber, &loop->current->fiber);
}

static void task_main(struct fiber *fiber)
{
	struct task *task = container_of(fiber, struct task, fiber);

	for (;;) {
		task->run(task->argument);
		loop_wait(task->loop, &task->loop->finished);
	}
}

struct loop *loop_create(enum loop_clock clock)
{
	struct loop *loop = calloc(1, sizeof(*loop));

	if (!loop)
		return NULL;
	fiber_adopt(&loop->root.fiber);
	loop->root.loop = loop;
	loop->root.timeout.fire = time_out;
	loop->current = &loop->root;
	loop->clock = clock;
	loop->virtual_ns = NS_PER_S;
	TAILQ_INIT(&loop->sources);
	return loop;
}

void loop_destroy(struct loop *loop)
{
	if (!loop)
		return;
	for (struct task *task = loop->finished.first, *next; task; task = next) {
		next = task->next;
		fiber_release(&task->fiber);
		free(task);
	}
	free(loop->fds.items);
	free(loop);
}

uint64_t loop_now_ns(const struct loop *loop)
{
	struct timespec now;

	if (loop->clock == LOOP_CLOCK_VIRTUAL)
		return loop->virtual_ns;
	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

void loop_set_spin(struct loop *loop, uint64_t spin_ns)
{
	loop->spin_ns = spin_ns;
}

int loop_spawn(struct loop *loop, void (*run)(void *argument), void *argument)
{
	struct task *task = loop->finished.last;

	if (!task) {
		task = calloc(1, sizeof(*task));
		if (!task || fiber_init(&task->fiber, task_main)) {
			free(task);
			return -ENOMEM;
		}
		task->loop = loop;
		task->timeout.fire = time_out;
	}
	task->run = run;
	task->argument = argument;
	make_ready(task);
	return 0;
}

void loop_yield(struct loop *loop)
{
	make_ready(loop->current);
	schedule(loop);
}

void loop_sleep(struct loop *loop, uint64_t duration_ns)
{
	loop_timer_start(loop, &loop->current->timeout, loop_now_ns(loop) + duration_ns);
	schedule(loop);
}

void loop_wait(struct loop *loop, struct waitq *queue)
{
	enqueue(queue, loop->current);
	schedule(loop);
}

bool loop_wait_until(struct loop *loop, struct waitq *queue, uint64_t deadline_ns)
{
	struct task *task = loop->current;

	task->timed_out = false;
	if (deadline_ns != LOOP_NEVER)
		loop_timer_start(loop, &task->timeout, deadline_ns);
	loop_wait(loop, queue);
	return !task->timed_out;
}

void waitq_wake_one(struct waitq *queue)
{
	if (queue->first)
		make_ready(queue->first);
}

void waitq_wake_all(struct waitq *queue)
{
	while (queue->first)
		make_ready(queue->first);
}

void loop_timer_start(struct loop *loop, struct loop_timer *timer, uint64_t deadline_ns)
{
	loop_timer_stop(loop, timer);
	timer->deadline_ns = deadline_ns;
	timer->order = ++loop->timers_started;
	RB_INSERT(timer_tree, &loop->timers, timer);
}

void loop_timer_stop(struct loop *loop, struct loop_timer *timer)
{
	if (timer->order)
		RB_REMOVE(timer_tree, &loop->timers, timer);
	timer->order = 0;
}

int loop_add_source(struct loop *loop, struct loop_source *source)
{
	if (array_reserve(&loop->fds, 1))
		return -ENOMEM;
	loop->fds.count++;
	TAILQ_INSERT_TAIL(&loop->sources, source, link);
	return 0;
}

void loop_remove_source(struct loop *loop, struct loop_source *source)
{
	loop->fds.count--;
	TAILQ_REMOVE(&loop->sources, source, link);
}
