/* Making the checksums of a forged volume fit, by following its pointers as they now are. */
#ifndef HINTFS_FUZZ_SEAL_H
#define HINTFS_FUZZ_SEAL_H

#include "golden/sample.h"

/* `original` says where the superblocks are. */
void seal_volume(struct sample *sample, const struct super *original);

#endif
