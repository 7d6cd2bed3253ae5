/* Requests that change the volume's members. */
#include <string.h>

#include "cli/describe.h"
#include "cli/devname.h"
#include "cli/parse.h"
#include "cli/signature.h"
#include "control/request.h"

#define CLAIM_WAIT_NS NS_PER_S

static uint64_t capacity_bytes(struct volume *volume)
{
	struct volume_info info;

	volume_info(volume, &info);
	return info.capacity_bytes;
}

static void reply_growth(struct request *request, uint64_t old_bytes)
{
	const uint64_t bytes = capacity_bytes(request->volume);

	doc_number(request->reply, "old_capacity_bytes", old_bytes);
	doc_number(request->reply, "capacity_bytes", bytes);
	if (bytes != old_bytes)
		report(&request->control->options.reporter, REPORT_INFO,
		       "user %u grew the volume from %s to %s", request->uid,
		       phrase_size(old_bytes).text, phrase_size(bytes).text);
}

int serve_grow(struct request *request)
{
	const uint64_t old_bytes = capacity_bytes(request->volume);
	const int result = volume_grow(request->volume, &request->error);

	if (!result)
		reply_growth(request, old_bytes);
	return result;
}

static struct device *find_open(const struct members *members, const char *name)
{
	for (size_t i = 0; i < members->count; i++)
		if (devname_same(members->devices[i]->name, name))
			return members->devices[i];
	return NULL;
}

/* Opens a device as the last of the daemon's. */
static int open_device(struct request *request, const char *name)
{
	struct members *members = request->control->options.members;
	struct device_options options = members->options;
	int result;

	if (options.read_only)
		return error_set(&request->error, -EROFS, "the volume is mounted read-only");
	if (find_open(members, name))
		return error_set(&request->error, -EBUSY, "%s: the volume has it open already",
				 name);
	if (members->count == MEMBERS_MAX_DEVICES)
		return error_set(&request->error, -EMFILE,
				 "%s: too many devices are open; mount the volume again", name);
	options.claim = true;
	options.claim_wait_ns = CLAIM_WAIT_NS;
	result = members_claim(members->loop, name, &options, &members->devices[members->count],
			       &request->error);
	members->count += !result;
	return result;
}

/* Closes the devices that were opened for the request, unless the volume has taken them. */
static void close_unused(const struct request *request, size_t first)
{
	struct members *members = request->control->options.members;

	while (members->count > first &&
	       !volume_has_device(request->volume, members->devices[members->count - 1]))
		device_close(members->devices[--members->count]);
}

static int make_blank(struct request *request, struct device *device)
{
	if (doc_get_bool(request->arguments, "force"))
		return signature_erase(device, &request->error);
	return signature_refuse(device, &request->error);
}

int serve_add(struct request *request)
{
	struct members *members = request->control->options.members;
	struct json_object *names = doc_get(request->arguments, "devices");
	const uint64_t old_bytes = capacity_bytes(request->volume);
	const size_t first = members->count;
	const int role = parse_choice("role", doc_get_text(request->arguments, "role"), role_words,
				      ARRAY_SIZE(role_words), &request->error);
	int result = role < 0 ? role : 0;

	for (size_t i = 0; !result && i < doc_count(names); i++)
		result = open_device(request, doc_as_text(doc_at(names, i)));
	if (!result)
		result = volume_check_add(request->volume, &members->devices[first],
					  members->count - first, (enum home_role)role,
					  &request->error);
	for (size_t i = first; !result && i < members->count; i++)
		result = make_blank(request, members->devices[i]);
	if (!result)
		result = volume_add(request->volume, &members->devices[first],
				    members->count - first, (enum home_role)role, &request->error);
	close_unused(request, first);
	if (!result)
		reply_growth(request, old_bytes);
	return result;
}

/* A member that has come back carries this volume's own signature. */
static bool is_returning(struct request *request, struct device *device)
{
	struct signature signature;
	struct volume_info info;
	struct super super;

	if (volume_identify(device, &super, NULL) ||
	    signature_supersedes(device, &super, &signature))
		return false;
	volume_info(request->volume, &info);
	return super.volume_id == info.super->volume_id &&
	       !memcmp(super.uuid, info.super->uuid, UUID_BYTES);
}

int serve_replace(struct request *request)
{
	struct members *members = request->control->options.members;
	const char *name = doc_get_text(request->arguments, "device");
	struct device *device = find_open(members, name);
	const size_t first = members->count;
	bool attached = false;
	int result = 0;

	if (!device) {
		result = open_device(request, name);
		if (result)
			return result;
		device = members->devices[first];
		result = volume_check_replace(request->volume, device, &request->error);
		if (!result && !is_returning(request, device))
			result = make_blank(request, device);
	}
	if (!result)
		result = volume_replace(request->volume, device, &request->progress, &attached,
					&request->error);
	close_unused(request, first);
	if (result)
		return result;
	doc_text(request->reply, "device", name);
	report(&request->control->options.reporter, REPORT_INFO,
	       "%s: rebuilt at the request of user %u", name, request->uid);
	return 0;
}
