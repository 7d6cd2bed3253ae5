/* An I/O command's life: submission, a seeded delay, and its effect at completion. */
#include <stdlib.h>
#include <unistd.h>

#include "sim/drive.h"
#include "util/random.h"

#define FORCE_UNIT_ACCESS (1U << 30)

void sim_request_free(struct sim_request *request)
{
	sim_change_free(request->change);
	if (request->extents != &request->extent)
		free(request->extents);
	free(request);
}

static uint64_t to_bytes(const struct sim_request *request, uint64_t lbas)
{
	return lbas * request->ns->config->lba_bytes;
}

static bool is_forced(const struct sim_request *request)
{
	return request->kind == SIM_WRITE && (request->command->cdw12 & FORCE_UNIT_ACCESS);
}

static void notify(const struct sim_request *request, bool completed)
{
	struct sim_drive *drive = request->drive;
	const struct sim_event event = {
		.completed = completed,
		.kind = request->kind,
		.command = request->command,
		.offset_bytes = request->ns ? to_bytes(request, request->extent.lba) : 0,
		.length_bytes = request->bytes,
		.status = completed ? request->status : 0,
	};

	if (drive->hook)
		drive->hook(drive->hook_context, drive, &event);
}

static int sync_file(const struct sim_namespace *ns)
{
	return ns->read_only || !fdatasync(ns->fd) ? 0 : -errno;
}

static int execute_read(const struct sim_request *request)
{
	const struct sim_namespace *ns = request->ns;

	if (ns->fd >= 0)
		return sim_file_read(ns->fd, to_bytes(request, request->extent.lba),
				     request->command->data, request->bytes);
	sim_cache_read(&ns->cache, request->extent, request->command->data);
	return 0;
}

static int execute_write(const struct sim_request *request)
{
	const uint64_t offset_bytes = to_bytes(request, request->extent.lba);
	struct sim_namespace *ns = request->ns;
	int err = 0;

	if (ns->fd >= 0) {
		err = sim_file_write(ns->fd, offset_bytes, request->command->data, request->bytes);
		if (!err && is_forced(request))
			err = sync_file(ns);
	}
	if (err)
		return err;
	sim_set_wrote(ns->set, loop_now_ns(request->drive->loop), request->head,
		      ns->set_offset_bytes + offset_bytes, request->bytes);
	return sim_heal(ns, request->extent);
}

static int execute_deallocate(const struct sim_request *request)
{
	struct sim_namespace *ns = request->ns;
	int err = 0;

	for (uint32_t i = 0; i < request->extent_count && !err; i++) {
		const uint64_t offset_bytes = to_bytes(request, request->extents[i].lba);
		const uint64_t length_bytes = to_bytes(request, request->extents[i].lbas);

		sim_set_deallocated(ns->set, loop_now_ns(request->drive->loop),
				    ns->set_offset_bytes + offset_bytes, length_bytes);
		if (ns->fd >= 0)
			err = sim_file_punch(ns->fd, offset_bytes, length_bytes);
	}
	return err;
}

static int execute_flush(const struct sim_request *request)
{
	struct sim_drive *drive = request->drive;
	int err = 0;

	if (drive->ignore_flushes)
		return 0;
	for (uint32_t i = 0; i < drive->config.namespace_count && !err; i++) {
		struct sim_namespace *ns = &drive->namespaces[i];

		if (request->ns && request->ns != ns)
			continue;
		err = ns->fd >= 0 ? sync_file(ns)
				  : sim_cache_flush(&ns->cache, request->flush_sequences[i]);
	}
	return err;
}

static int execute(const struct sim_request *request)
{
	/* Only a flush is accepted without a namespace. */
	if (!request->ns)
		return execute_flush(request);
	switch (request->kind) {
	case SIM_READ:
		return execute_read(request);
	case SIM_WRITE:
		return execute_write(request);
	case SIM_DEALLOCATE:
		return execute_deallocate(request);
	case SIM_FLUSH:
		return execute_flush(request);
	default:
		/* A Dataset Management command that does not deallocate is only advice. */
		return request->command->opcode == nvme_cmd_dsm ? 0 : sim_handle_status(request);
	}
}

static int commit_change(struct sim_request *request)
{
	struct sim_change *change = request->change;
	struct sim_namespace *ns = request->ns;

	request->change = NULL;
	if (change->pages && !sim_change_matches(&ns->cache, change, request->command->data))
		ns->audit.violations[SIM_BUFFER_CHANGED]++;
	change->forced = is_forced(request) && !request->status;
	return sim_cache_commit(&ns->cache, change);
}

static void complete(struct loop_timer *timer)
{
	struct sim_request *request = container_of(timer, struct sim_request, timer);
	struct sim_drive *drive = request->drive;
	sim_done_fn *done = request->done;
	void *context = request->context;
	int status = request->change ? commit_change(request) : 0;

	TAILQ_REMOVE(&drive->requests, request, link);
	if (request->ns)
		request->ns->in_flight--;
	if (!request->status)
		request->status = status ? status : execute(request);
	if (drive->meter)
		sim_meter_touch(drive->meter);
	notify(request, true);
	status = request->status;
	/* `done` may release the drive, so it comes last. */
	sim_request_free(request);
	done(context, status);
}

/* Records what the command will do, so that a power cut can do part of it. */
static int capture(struct sim_request *request)
{
	const struct sim_drive *drive = request->drive;

	if (request->kind == SIM_FLUSH) {
		for (uint32_t i = 0; i < drive->config.namespace_count; i++)
			request->flush_sequences[i] = drive->namespaces[i].cache.sequence;
		return 0;
	}
	if (request->ns->fd >= 0 || request->kind == SIM_READ || request->kind == SIM_OTHER)
		return 0;
	if (request->kind == SIM_WRITE)
		request->change = sim_change_write(&request->ns->cache, request->extent,
						   request->command->data);
	else
		request->change = sim_change_deallocate(request->extents, request->extent_count);
	return request->change ? 0 : -ENOMEM;
}

static void inject(struct sim_request *request)
{
	struct sim_drive *drive = request->drive;
	bool tears = false;

	request->status = sim_fault_status(drive, request->kind, request->command->nsid, &tears);
	if (!request->status || !request->change)
		return;
	if (tears) {
		request->change->tear_seed = random_next(&drive->random) | 1;
	} else {
		sim_change_free(request->change);
		request->change = NULL;
	}
}

/* Takes on a well-formed command, and returns how long the drive's state holds it up. */
static uint64_t admit(struct sim_request *request, uint64_t now_ns)
{
	uint64_t delay_ns;

	inject(request);
	if (!request->ns)
		return 0;
	sim_audit_request(request);
	delay_ns = sim_set_admit(request->ns->set, now_ns, request->kind, request->bytes);
	if (request->kind == SIM_READ && !request->status)
		delay_ns += sim_recover_read(request);
	return delay_ns;
}

static void schedule(struct sim_request *request, uint64_t earliest_ns)
{
	struct sim_drive *drive = request->drive;
	const struct sim_timing *timing = &drive->config.timing;
	const uint64_t deadline_ns = earliest_ns + timing->base_ns[request->kind] +
				     random_below(&drive->random, timing->jitter_ns + 1);
	struct sim_request *before = TAILQ_LAST(&drive->requests, sim_requests);

	while (before && before->timer.deadline_ns > deadline_ns)
		before = TAILQ_PREV(before, sim_requests, link);
	if (before)
		TAILQ_INSERT_AFTER(&drive->requests, before, request, link);
	else
		TAILQ_INSERT_HEAD(&drive->requests, request, link);
	if (request->ns)
		request->ns->in_flight++;
	loop_timer_start(drive->loop, &request->timer, deadline_ns);
}

int sim_submit_io(struct sim_drive *drive, struct nvme_command *command, sim_done_fn *done,
		  void *context)
{
	const uint64_t now_ns = loop_now_ns(drive->loop);
	struct sim_request *request = malloc(sizeof(*request));

	if (!request)
		return -ENOMEM;
	*request = (struct sim_request){
		.timer.fire = complete,
		.drive = drive,
		.command = command,
		.done = done,
		.context = context,
	};
	command->result = 0;
	if (sim_decode(request) || (!request->status && capture(request))) {
		sim_request_free(request);
		return -ENOMEM;
	}
	/* A refused command touches nothing, so nothing can collide with it. */
	if (request->status)
		request->extent_count = 0;
	schedule(request, now_ns + (request->status ? 0 : admit(request, now_ns)));
	notify(request, false);
	return 0;
}
