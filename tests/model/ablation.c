/* make bench-ablation: the flash that a simulated drive programs, with one thing changed at a time.
 */
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model/model.h"
#include "util/random.h"

#define CAPACITY_BYTES GIB
#define FILE_BYTES (720 * MIB)
#define FILE_BLOCKS (FILE_BYTES / MODEL_BLOCK_BYTES)
#define OVERWRITE_BYTES GIB
#define WRITES_PER_SYNC 64
#define ZIPF_EXPONENT 0.99
#define SCATTER_PRIME 104729 /* spreads the popular blocks over the file */

static void hide_hints(struct sim_config *drive)
{
	drive->namespaces[0] = (struct sim_namespace_config){
		.capacity_bytes = CAPACITY_BYTES,
		.lba_bytes = drive->namespaces[0].lba_bytes,
	};
}

static void split_in_two_sets(struct sim_config *drive)
{
	drive->namespaces[0].capacity_bytes = CAPACITY_BYTES / 4;
	drive->namespaces[1].capacity_bytes = CAPACITY_BYTES - CAPACITY_BYTES / 4;
}

static void split_in_one_set(struct sim_config *drive)
{
	split_in_two_sets(drive);
	drive->set_count = 1;
	drive->namespaces[1].nvm_set = 1;
}

static const struct variant {
	const char *name;
	const char *profile;
	void (*adjust)(struct sim_config *drive);
	struct volume_options options;
} variants[] = {
	{ "defaults, one namespace", "tlc" },
	{ "hints ignored", "tlc", hide_hints },
	{ "deallocation off", "tlc", NULL, { .no_deallocate = true } },
	{ "one stream", "tlc", NULL, { .one_stream = true } },
	{ "two namespaces, one set", "sets", split_in_one_set },
	{ "two namespaces, two sets", "sets", split_in_two_sets },
	{ "Streams", "streams" },
	{ "FDP", "fdp" },
	{ "FDP, deallocation off", "fdp", NULL, { .no_deallocate = true } },
};

/* The chance of each rank or a lower one, not normalised. */
static double zipf_sums[FILE_BLOCKS];

static void prepare_zipf(void)
{
	double sum = 0;

	for (size_t rank = 0; rank < FILE_BLOCKS; rank++) {
		sum += pow((double)rank + 1, -ZIPF_EXPONENT);
		zipf_sums[rank] = sum;
	}
}

static uint64_t pick_skewed(uint64_t *random)
{
	const double point =
		(double)(random_next(random) >> 11) * 0x1p-53 * zipf_sums[FILE_BLOCKS - 1];
	uint64_t low = 0, high = FILE_BLOCKS - 1;

	while (low < high) {
		const uint64_t middle = (low + high) / 2;

		if (zipf_sums[middle] < point)
			low = middle + 1;
		else
			high = middle;
	}
	return low * SCATTER_PRIME % FILE_BLOCKS;
}

static uint64_t pick_uniform(uint64_t *random)
{
	return random_below(random, FILE_BLOCKS);
}

static void print_cells(const struct variant *variant, uint64_t (*pick)(uint64_t *random))
{
	struct sim_config drive = model_profile(variant->profile, CAPACITY_BYTES);
	uint64_t random = 1, host_bytes = 0, flash_bytes = 0;
	struct model model;

	drive.flash.starts_full = true;
	drive.maintenance = (struct sim_maintenance_config){ 0 };
	if (variant->adjust)
		variant->adjust(&drive);
	model_open(&model, &drive, false, variant->options);
	model_fill(&model, FILE_BYTES);
	sim_reset_counts(model.drive);
	for (uint64_t done = 1; done <= OVERWRITE_BYTES / MODEL_BLOCK_BYTES; done++) {
		model_write(&model, pick(&random) * MODEL_BLOCK_BYTES, MODEL_BLOCK_BYTES);
		if (done % WRITES_PER_SYNC == 0)
			model_sync(&model);
	}
	/* Namespace n is in set n, where there is such a set. */
	for (uint32_t nsid = 1; nsid <= max_u32(drive.set_count, 1); nsid++) {
		host_bytes += sim_get_set_stats(model.drive, nsid).host_bytes;
		flash_bytes += sim_get_set_stats(model.drive, nsid).flash_bytes;
	}
	printf(" %.2f | %.2f |", (double)host_bytes / OVERWRITE_BYTES,
	       (double)flash_bytes / OVERWRITE_BYTES);
	(void)fflush(stdout);
	model_close(&model);
}

/* An argument keeps only the rows whose names contain it. */
int main(int argc, char **argv)
{
	const struct sim_flash_config flash = model_profile("tlc", CAPACITY_BYTES).flash;

	printf("SIMULATED: a model on a virtual clock. No physical drive was measured.\n\n");
	printf("Drive: %" PRIu64 " MiB that start full, %" PRIu64 " KiB mapping unit, %" PRIu64
	       " MiB erase unit, %u%% spare\n",
	       CAPACITY_BYTES / MIB, flash.mapping_bytes / KIB, flash.erase_bytes / MIB,
	       flash.spare_percent);
	printf("Load:  %" PRIu64 " MiB of 4 KiB overwrites to a %" PRIu64
	       " MiB file, fsync after each %d; skewed is Zipf %.2f\n",
	       OVERWRITE_BYTES / MIB, FILE_BYTES / MIB, WRITES_PER_SYNC, ZIPF_EXPONENT);
	printf("Bytes sent to the drive (host) and programmed (flash), per application byte:\n\n");
	printf("| | skewed: host | flash | uniform: host | flash |\n|---|---|---|---|---|\n");
	prepare_zipf();
	for (size_t i = 0; i < ARRAY_SIZE(variants); i++) {
		if (argc > 1 && !strstr(variants[i].name, argv[1]))
			continue;
		printf("| %s |", variants[i].name);
		print_cells(&variants[i], pick_skewed);
		print_cells(&variants[i], pick_uniform);
		printf("\n");
	}
	return EXIT_SUCCESS;
}
