#include "cli/members.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "cli/devname.h"
#include "cli/parse.h"
#include "cli/search.h"
#include "cli/signature.h"
#include "volume/volume.h"

#define DEFAULT_CLAIM_WAIT_NS (10 * NS_PER_S)
#define UUID_TAG "UUID="
#define LABEL_TAG "LABEL="

struct assembly {
	struct members *members;
	struct search search;
	struct error *error;
	bool identified;
	struct super newest;	   /* of the open devices of the first volume seen */
	bool present[MAX_MEMBERS]; /* by member index */
};

int members_claim(struct loop *loop, const char *name, const struct device_options *options,
		  struct device **device, struct error *error)
{
	struct device_options attempt = *options;
	char directory[PATH_MAX];
	int result;

	attempt.claim_wait_ns = 0;
	result = device_open(loop, name, &attempt, device, error);
	if (result != -EBUSY)
		return result;
	if (devname_mounted(name, directory))
		return error_set(error, result, "%s: in use: it is mounted on %s; unmount it first",
				 name, directory);
	attempt.claim_wait_ns =
		options->claim_wait_ns ? options->claim_wait_ns : DEFAULT_CLAIM_WAIT_NS;
	return device_open(loop, name, &attempt, device, error);
}

static bool same_volume(const struct super *a, const struct super *b)
{
	return a->volume_id == b->volume_id && !memcmp(a->uuid, b->uuid, UUID_BYTES);
}

static bool is_open(const struct members *members, const char *name)
{
	for (size_t i = 0; i < members->count; i++)
		if (devname_same(members->devices[i]->name, name))
			return true;
	return false;
}

/* What is wrong with a foreign, stale or unreadable member is for volume_open() to say. */
static int add_device(struct assembly *assembly, const char *name)
{
	struct members *members = assembly->members;
	struct signature signature;
	struct device *device;
	char path[PATH_MAX];
	struct super super;
	int result;

	/* A daemon leaves its working directory, and the device's name must still lead to it. */
	if (name[0] != '/' && devname_resolve(name, path))
		name = path;
	if (is_open(members, name))
		return error_set(assembly->error, -EINVAL, "%s: named twice; name it once", name);
	if (members->count == MAX_MEMBERS)
		return error_set(assembly->error, -E2BIG, "%s: a volume has at most %d members",
				 name, MAX_MEMBERS);
	result = members_claim(members->loop, name, &members->options, &device, assembly->error);
	if (result)
		return result;
	members->devices[members->count++] = device;
	if (volume_identify(device, &super, NULL))
		return 0;
	if (signature_supersedes(device, &super, &signature))
		return error_set(
			assembly->error, -EMEDIUMTYPE,
			"%s: was a hintfs member, but now holds %s; check the name, or remove that signature with wipefs",
			name, signature.text);
	if (assembly->identified && !same_volume(&super, &assembly->newest))
		return 0;
	if (!assembly->identified || super.generation > assembly->newest.generation)
		assembly->newest = super;
	assembly->identified = true;
	assembly->present[super.member_index] = true;
	return 0;
}

static int out_of_memory(struct error *error)
{
	return error_set(error, -ENOMEM, "out of memory while looking for the volume's members");
}

static bool is_wanted(const struct assembly *assembly, const struct super *super)
{
	return same_volume(super, &assembly->newest) && !assembly->present[super->member_index];
}

/* Adds the one candidate for member `index` of `super`, if there is one. */
static int adopt_member(struct assembly *assembly, const struct super *super, uint32_t index)
{
	const struct candidate *chosen = NULL;

	for (size_t i = 0; i < assembly->search.found.count; i++) {
		const struct candidate *candidate = &assembly->search.found.items[i];
		const struct super *own = &candidate->super;

		/* A device that was replaced has another id. */
		if (!is_wanted(assembly, own) || own->member_index != index ||
		    own->members[index].id != super->members[index].id)
			continue;
		if (chosen)
			return error_set(
				assembly->error, -ENOTUNIQ,
				"%s and %s are copies of one member; name each member to use",
				chosen->name, candidate->name);
		chosen = candidate;
	}
	return chosen ? add_device(assembly, chosen->name) : 0;
}

static int adopt_members(struct assembly *assembly)
{
	struct super super = assembly->newest;
	int result = 0;

	/* The named members may be stale, and know nothing of a member added since. */
	for (size_t i = 0; i < assembly->search.found.count; i++) {
		const struct super *other = &assembly->search.found.items[i].super;

		if (is_wanted(assembly, other) && other->generation > super.generation)
			super = *other;
	}
	for (uint32_t index = 0; !result && index < super.member_count; index++)
		result = adopt_member(assembly, &super, index);
	return result;
}

static bool is_incomplete(const struct assembly *assembly)
{
	for (uint32_t i = 0; assembly->identified && i < assembly->newest.member_count; i++)
		if (!assembly->present[i])
			return true;
	return false;
}

static int complete(struct assembly *assembly)
{
	const struct members *members = assembly->members;
	int result;

	if (!is_incomplete(assembly))
		return 0;
	for (size_t i = 0; i < members->count; i++)
		if (search_beside(&assembly->search, members->devices[i]->name))
			return out_of_memory(assembly->error);
	result = adopt_members(assembly);
	if (result || !is_incomplete(assembly))
		return result;
	if (search_block_devices(&assembly->search))
		return out_of_memory(assembly->error);
	return adopt_members(assembly);
}

static bool has_tag(const char *name, const char *tag)
{
	return !strncasecmp(name, tag, strlen(tag)) && access(name, F_OK);
}

/* The value of UUID=value or LABEL="value". */
static void tag_value(const char *name, char *value, size_t value_bytes)
{
	const char *start = strchr(name, '=') + 1;
	const int length = (int)strlen(start);

	if (length >= 2 && start[0] == '"' && start[length - 1] == '"')
		snprintf(value, value_bytes, "%.*s", length - 2, start + 1);
	else
		snprintf(value, value_bytes, "%s", start);
}

/* Picks the newest member of the volume that `name` stands for. Either key may be NULL. */
static int match_volume(struct assembly *assembly, const char *name, const uint8_t *uuid,
			const char *label, const struct candidate **chosen)
{
	for (size_t i = 0; i < assembly->search.found.count; i++) {
		const struct candidate *candidate = &assembly->search.found.items[i];
		const struct super *super = &candidate->super;

		if ((uuid && memcmp(uuid, super->uuid, UUID_BYTES)) ||
		    (label && strcmp(label, super->label)))
			continue;
		if (*chosen && !same_volume(super, &(*chosen)->super))
			return error_set(
				assembly->error, -ENOTUNIQ,
				"%s: matches two volumes, on %s and %s; name a device instead",
				name, (*chosen)->name, candidate->name);
		if (!*chosen || super->generation > (*chosen)->super.generation)
			*chosen = candidate;
	}
	return 0;
}

static int add_tagged(struct assembly *assembly, const char *name)
{
	const bool by_uuid = has_tag(name, UUID_TAG);
	const struct candidate *chosen = NULL;
	char value[2 * LABEL_BYTES];
	uint8_t uuid[UUID_BYTES];
	int result;

	tag_value(name, value, sizeof(value));
	if (by_uuid && parse_uuid(UUID_TAG, value, uuid, assembly->error))
		return -EINVAL;
	if (!value[0])
		return error_set(assembly->error, -EINVAL, "%s: the label is empty", name);
	if (search_block_devices(&assembly->search))
		return out_of_memory(assembly->error);
	result = match_volume(assembly, name, by_uuid ? uuid : NULL, by_uuid ? NULL : value,
			      &chosen);
	if (result)
		return result;
	if (!chosen)
		return error_set(assembly->error, -ENOENT,
				 "%s: no block device holds that hintfs volume; %s", name,
				 assembly->search.denied
					 ? "some could not be read, so try as root"
					 : "attach it, or name an image by its path");
	if (assembly->identified && !same_volume(&chosen->super, &assembly->newest))
		return error_set(assembly->error, -EINVAL,
				 "%s: is another volume than the one on %s; name only one", name,
				 assembly->members->devices[0]->name);
	if (!assembly->identified)
		assembly->newest = chosen->super;
	return adopt_members(assembly);
}

int members_open(struct members *members, struct loop *loop, const char *const *names, size_t count,
		 const struct device_options *options, struct error *error)
{
	struct assembly assembly = { .members = members, .search.loop = loop, .error = error };
	int result = count ? 0 : error_set(error, -EINVAL, "no device was named");

	*members = (struct members){ .loop = loop, .options = *options };
	for (size_t i = 0; !result && i < count; i++) {
		if (has_tag(names[i], UUID_TAG) || has_tag(names[i], LABEL_TAG))
			result = add_tagged(&assembly, names[i]);
		else
			result = add_device(&assembly, names[i]);
	}
	if (!result)
		result = complete(&assembly);
	search_release(&assembly.search);
	if (result)
		members_close(members);
	return result;
}

/* Cuts the first name off `list`, in place, and returns the rest or NULL. */
static char *cut_name(char *list)
{
	char *from = list, *to = list;

	if (has_tag(list, LABEL_TAG) || !access(list, F_OK))
		return NULL;
	for (char *end = list + strlen(list); (end = memrchr(list, ',', (size_t)(end - list)));) {
		*end = '\0';
		if (!access(list, F_OK))
			return end + 1;
		*end = ',';
	}
	for (; *from && *from != ','; *to++ = *from++)
		from += from[0] == '\\' && from[1] == ',';
	list = *from ? from + 1 : NULL;
	*to = '\0';
	return list;
}

int members_open_list(struct members *members, struct loop *loop, const char *list,
		      const struct device_options *options, struct error *error)
{
	const char *names[MAX_MEMBERS + 1]; /* one too many, for members_open() to refuse */
	char *copy = strdup(list);
	size_t count = 0;
	int result;

	*members = (struct members){ 0 };
	if (!copy)
		return out_of_memory(error);
	for (char *name = copy, *rest; name && count < ARRAY_SIZE(names); name = rest) {
		while (*name == ' ' && access(name, F_OK))
			name++;
		rest = cut_name(name);
		if (*name)
			names[count++] = name;
	}
	result = members_open(members, loop, names, count, options, error);
	free(copy);
	return result;
}

void members_close(struct members *members)
{
	while (members->count)
		device_close(members->devices[--members->count]);
}
