/* The reply to "stats" in Prometheus's text format. */
#ifndef HINTFS_CTL_PROMETHEUS_H
#define HINTFS_CTL_PROMETHEUS_H

#include "cli/doc.h"

/* Returns 0. */
int prometheus_print(struct json_object *stats);

#endif
