/* The passes over the namespace: entries, the shape of the directories, link counts, orphans. */
#include <inttypes.h>

#include "check/survey.h"

#define PROGRESS_ENTRIES 4096
/* pass_items() has made sure that there is a root, and it has the lowest number. */
#define ROOT_PLACE 0

static struct known_inode *find_inode(const struct survey *survey, uint64_t number)
{
	size_t low = 0;
	size_t high = survey->inodes.count;

	while (low < high) {
		const size_t middle = (low + high) / 2;

		if (survey->inodes.items[middle].number == number)
			return &survey->inodes.items[middle];
		if (survey->inodes.items[middle].number < number)
			low = middle + 1;
		else
			high = middle;
	}
	return NULL;
}

static struct known_inode *inode_of(const struct survey *survey,
				    const struct known_directory *directory)
{
	return &survey->inodes.items[directory->inode];
}

static bool is_directory(const struct known_inode *inode)
{
	return inode->type == mode_type(S_IFDIR);
}

static void remove_entry(struct survey *survey, struct known_directory *directory, uint64_t slot)
{
	survey_delete(survey, key_make(inode_of(survey, directory)->number, ITEM_ENTRY, slot),
		      slot);
	directory->reindex = true;
}

static void set_parent(struct survey *survey, uint64_t number, uint64_t parent, uint64_t slot)
{
	survey_fix(survey, (struct fix){ FIX_PARENT, 0, { .object = number }, slot, parent });
}

/* Whether the entry that a directory takes for its own does name it: 1, 0 or an error. */
static int has_own_entry(struct survey *survey, const struct known_directory *directory)
{
	const struct known_inode *parent = find_inode(survey, directory->parent);
	struct entry entry;
	struct scan scan;
	int error;

	if (!parent || !is_directory(parent))
		return 0;
	error = scan_get(&scan, survey->store,
			 key_make(directory->parent, ITEM_ENTRY, directory->parent_slot));
	if (error)
		return error == -ENOENT ? 0 : error;
	entry_decode(&scan.item, &entry);
	return entry.inode == inode_of(survey, directory)->number;
}

/* A directory has one entry. Returns 1 if it is this one, 0 if not, or an error. */
static int link_directory(struct survey *survey, struct known_directory *parent,
			  const struct entry *entry, const struct known_inode *target)
{
	struct known_directory *child = &survey->directories.items[target->directory];
	const uint64_t number = inode_of(survey, parent)->number;
	const bool expected = child->parent == number && child->parent_slot == entry->slot;
	int taken = target->found_links || target->number == OBJECT_ROOT;

	if (!taken && !expected)
		taken = has_own_entry(survey, child);
	if (taken > 0)
		survey_problem(survey, LOSS, number, "'%s' is a second name for directory %" PRIu64,
			       entry->name, target->number);
	if (taken)
		return taken < 0 ? taken : 0;
	if (!expected && !(target->flags & KNOWN_REBUILT)) {
		survey_problem(survey, HARMLESS, number,
			       "'%s' takes another directory for its parent", entry->name);
		set_parent(survey, target->number, number, entry->slot);
	}
	child->found_parent = (uint32_t)(parent - survey->directories.items);
	child->parent_slot = entry->slot;
	child->parent = number;
	parent->subdirectories++;
	return 1;
}

static void claim_rebuilt(struct survey *survey, uint64_t directory, const struct entry *entry,
			  struct known_inode *target)
{
	survey_problem(survey, LOSS, directory,
		       "'%s' is inode %" PRIu64 ", which has to be rebuilt", entry->name,
		       target->number);
	set_parent(survey, target->number, directory, entry->slot);
	/* Only its entry can tell a link's target from a file's contents. */
	if (target->type == mode_type(S_IFREG) && entry->type == mode_type(S_IFLNK)) {
		target->type = entry->type;
		survey_fix_inode(survey, FIX_MODE, target->number, S_IFLNK | 0777);
	}
}

static int visit_entry(struct survey *survey, struct known_directory *directory,
		       const struct item *item)
{
	const uint64_t number = item->key.object;
	struct known_inode *target;
	struct entry entry;
	int stands;

	entry_decode(item, &entry);
	target = find_inode(survey, entry.inode);
	if (!target)
		survey_problem(survey, LOSS, number, "'%s' is lost: there is no inode %" PRIu64,
			       entry.name, entry.inode);
	stands = target && !(target->flags & KNOWN_USELESS);
	if (stands && is_directory(target))
		stands = link_directory(survey, directory, &entry, target);
	if (!stands)
		remove_entry(survey, directory, entry.slot);
	if (stands <= 0)
		return stands;
	if (!target->found_links++ && (target->flags & KNOWN_REBUILT))
		claim_rebuilt(survey, number, &entry, target);
	if (entry.type != target->type) {
		survey_problem(survey, HARMLESS, number, "'%s' is listed with the wrong type",
			       entry.name);
		survey_fix(survey, (struct fix){ FIX_ENTRY_TYPE, 0, item->key, target->type, 0 });
	}
	return 0;
}

int pass_entries(struct survey *survey)
{
	struct scan scan = { 0 };
	uint64_t done = 0;

	for (size_t i = 0; i < survey->directories.count && !scan.error; i++) {
		struct known_directory *directory = &survey->directories.items[i];

		scan_start_type(&scan, survey->store, inode_of(survey, directory)->number,
				ITEM_ENTRY);
		while (directory->entries && scan_next(&scan)) {
			scan.error = visit_entry(survey, directory, &scan.item);
			if (!scan.error && ++done % PROGRESS_ENTRIES == 0)
				scan.error = progress_step(survey->options->progress,
							   "checking directories", done,
							   max_u64(done, survey->inodes.count));
		}
	}
	return scan.error;
}

/* The directory above, or NULL at the top of a tree. */
static struct known_directory *parent_of(const struct survey *survey,
					 const struct known_directory *directory)
{
	if (!inode_of(survey, directory)->found_links)
		return NULL;
	return &survey->directories.items[directory->found_parent];
}

/* Cuts a loop open. pass_links() then finds that its top has no name. */
static void cut_loop(struct survey *survey, struct known_directory *directory)
{
	struct known_directory *parent = parent_of(survey, directory);

	survey_problem(survey, LOSS, OBJECT_VOLUME, "directory %" PRIu64 " lies beneath itself",
		       inode_of(survey, directory)->number);
	remove_entry(survey, parent, directory->parent_slot);
	parent->subdirectories--;
	inode_of(survey, directory)->found_links = 0;
}

int pass_reachability(struct survey *survey)
{
	const struct known_directory *root = &survey->directories.items[ROOT_PLACE];

	if (root->parent != OBJECT_ROOT) {
		if (!(inode_of(survey, root)->flags & KNOWN_REBUILT))
			survey_problem(survey, HARMLESS, OBJECT_VOLUME,
				       "the root directory is not its own parent");
		set_parent(survey, OBJECT_ROOT, OBJECT_ROOT, 0);
	}
	for (size_t i = 0; i < survey->directories.count; i++) {
		struct known_directory *start = &survey->directories.items[i];
		struct known_directory *top = start;
		bool loops;

		for (; top && top->reach == REACH_UNKNOWN; top = parent_of(survey, top))
			top->reach = REACH_CLIMBING;
		loops = top && top->reach == REACH_CLIMBING;
		for (; start && start->reach == REACH_CLIMBING; start = parent_of(survey, start))
			start->reach = REACH_SETTLED;
		if (loops)
			cut_loop(survey, top);
	}
	return 0;
}

/* Whether an inode that no entry names is worth a name in lost+found, and not being deleted. */
static bool is_stray(const struct survey *survey, const struct known_inode *inode)
{
	if (inode->found_links || inode->number == OBJECT_ROOT || (inode->flags & KNOWN_USELESS))
		return false;
	return inode->links ||
	       (is_directory(inode) && survey->directories.items[inode->directory].entries);
}

static uint32_t true_links(const struct survey *survey, const struct known_inode *inode)
{
	const uint32_t names = inode->found_links + is_stray(survey, inode);

	if (!is_directory(inode) || (!names && inode->number != OBJECT_ROOT))
		return names;
	return 2 + survey->directories.items[inode->directory].subdirectories;
}

static void check_links(struct survey *survey, const struct known_inode *inode)
{
	const uint32_t links = true_links(survey, inode);
	const bool wants_orphan = !links || (inode->flags & KNOWN_TRIMMING);
	const bool bad_orphan = wants_orphan != !!(inode->flags & KNOWN_ORPHAN) ||
				(inode->flags & KNOWN_BAD_ORPHAN);

	if (links == inode->links && !bad_orphan)
		return;
	survey_fix_inode(survey, FIX_LINKS, inode->number, links);
	if (inode->flags & (KNOWN_REBUILT | KNOWN_USELESS))
		return;
	if (links != inode->links)
		survey_problem(survey, HARMLESS, inode->number,
			       "has %" PRIu32 " links, but counts %" PRIu32, links, inode->links);
	else
		survey_problem(survey, HARMLESS, inode->number, "its orphan record is %s",
			       inode->flags & KNOWN_ORPHAN ? "wrong" : "missing");
}

int pass_links(struct survey *survey)
{
	for (size_t i = 0; i < survey->orphans.capacity; i++) {
		const uint64_t number = survey->orphans.slots[i].key;

		if (!number)
			continue;
		survey_problem(survey, HARMLESS, OBJECT_VOLUME,
			       "inode %" PRIu64 " has an orphan record, but does not exist",
			       number);
		survey_delete(survey, key_make(OBJECT_VOLUME, ITEM_ORPHAN, number), number);
	}
	for (size_t i = 0; i < survey->inodes.count; i++) {
		const struct known_inode *inode = &survey->inodes.items[i];

		check_links(survey, inode);
		if (is_directory(inode) && survey->directories.items[inode->directory].reindex)
			survey_fix_inode(survey, FIX_REINDEX, inode->number, 0);
	}
	/* Last, since it needs sound directories, and adds to their link counts. */
	for (size_t i = 0; i < survey->inodes.count; i++) {
		const struct known_inode *inode = &survey->inodes.items[i];

		if (!is_stray(survey, inode))
			continue;
		survey_problem(survey, LOSS, OBJECT_VOLUME,
			       "%s %" PRIu64 " has lost its name, and belongs in lost+found",
			       is_directory(inode) ? "directory" : "inode", inode->number);
		survey_fix_inode(survey, FIX_ADOPT, inode->number, 0);
	}
	return 0;
}
