/* From Identify data to hints. Pure; the bytes are untrusted, and any give a result or an error. */
#ifndef HINTFS_NVME_IDENTIFY_H
#define HINTFS_NVME_IDENTIFY_H

#include "nvme/geometry.h"
#include "util/report.h"

#define IDENTIFY_BYTES 4096

/* Each is IDENTIFY_BYTES long, at any alignment. The last three may be NULL. */
struct identify_data {
	const void *ns;	      /* CNS 00h, id-ns.bin */
	const void *ctrl;     /* CNS 01h, id-ctrl.bin */
	const void *nvm_ns;   /* CNS 05h, nvm-id-ns.bin */
	const void *nvm_ctrl; /* CNS 06h, nvm-id-ctrl.bin */
	const void *set_list; /* CNS 04h, nvmset.bin */
};

/* What Identify says beyond the hints. */
struct identify_features {
	uint16_t metadata_bytes; /* in each LBA; passthrough needs 0 */
	bool nvm_sets;
	bool directives; /* Streams may be there */
	bool fdp;
};

/*
 * Fills `hints`, taking the minimum page size as 4 KiB. Streams and FDP need more commands to
 * confirm, so the placement is PLACEMENT_FREQUENCY. `features`, `warnings` and `error` may be NULL;
 * lines are added to `warnings`, which the caller zeroes. An LBA format that cannot be used gives
 * -EMEDIUMTYPE, and a message that starts with `name`.
 */
int identify_decode(const struct identify_data *data, const char *name, struct hints *hints,
		    struct identify_features *features, struct geometry_notes *warnings,
		    struct error *error);

#endif
