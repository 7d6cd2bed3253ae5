#include "lockstep.h"

static void deliver(struct loop_timer *timer)
{
	struct lockstep *lockstep = container_of(timer, struct lockstep, timer);
	struct device_io *io;

	while ((io = TAILQ_FIRST(&lockstep->finished))) {
		TAILQ_REMOVE(&lockstep->finished, io, link);
		io->done(io);
	}
}

static void submit(struct device *device, struct device_io *io)
{
	struct lockstep *lockstep = container_of(device, struct lockstep, device);
	struct device_io copy = *io;

	/* Only the inner loop runs during this wait, so to the caller it is no wait at all. */
	io->result = device_run(lockstep->inner, &copy);
	TAILQ_INSERT_TAIL(&lockstep->finished, io, link);
	loop_timer_start(device->loop, &lockstep->timer, loop_now_ns(device->loop));
}

void lockstep_init(struct lockstep *lockstep, struct loop *loop, struct device *inner)
{
	static const struct device_ops ops = { .submit = submit };

	*lockstep = (struct lockstep){
		.device = { .ops = &ops,
			    .loop = loop,
			    .name = inner->name,
			    .path = inner->path,
			    .hints = inner->hints },
		.inner = inner,
		.timer.fire = deliver,
	};
	TAILQ_INIT(&lockstep->finished);
}
